// Mueller calculus. Angles run from the analyser's axis (+Q) towards +U.
//
// The intensity is a Fourier series in the angles of the four elements:
//     intensity = harmonics(angles) * coefficients(optics).
// The first factor is data, and the second costs the same for any number of readings.

// A plate that turns the Poincare sphere about its fast state, and transmits all of unpolarised light.
matrix waveplate(real angle, real retardance, real diattenuation, real ellipticity, real depolarization) {
  real v = sin(2 * ellipticity);
  real q = cos(2 * ellipticity) * cos(2 * angle);
  real u = cos(2 * ellipticity) * sin(2 * angle);
  real coherence = (1 - depolarization) * sqrt(1 - square(diattenuation));
  real c = coherence * cos(retardance);
  real s = coherence * sin(retardance);
  real d = diattenuation;
  real k = 1 - c;
  return [[1,     d * q,             d * u,             d * v            ],
          [d * q, k * q * q + c,     k * q * u + s * v, k * q * v - s * u],
          [d * u, k * q * u - s * v, k * u * u + c,     k * u * v + s * q],
          [d * v, k * q * v + s * u, k * u * v - s * q, k * v * v + c    ]];
}

// A linear polariser that passes the fraction `leakage` of the crossed intensity.
matrix polarizer(real angle, real leakage) {
  real q = cos(2 * angle);
  real u = sin(2 * angle);
  real t = (1 + leakage) / 2;
  real d = (1 - leakage) / 2;
  real c = leakage > 0 ? sqrt(leakage) : 0;
  real k = t - c;
  return [[t,     d * q,         d * u,         0],
          [d * q, k * q * q + c, k * q * u,     0],
          [d * u, k * q * u,     k * u * u + c, 0],
          [0,     0,             0,             c]];
}

// Between two elements the frame turns by an angle a: R(a) = R0 + R1 cos 2a + R2 sin 2a.
// This sets R0 s, R1 s and R2 s side by side for each column s, which leaves the angle for later.
matrix turned(matrix stokes) {
  matrix[12, 4] parts = [[1, 0, 0, 0], [0, 0, 0, 0], [0,  0, 0, 0], [0, 0, 0, 1],
                         [0, 0, 0, 0], [0, 1, 0, 0], [0,  0, 1, 0], [0, 0, 0, 0],
                         [0, 0, 0, 0], [0, 0, 1, 0], [0, -1, 0, 0], [0, 0, 0, 0]];
  return to_matrix(parts * stokes, 4, 3 * cols(stokes));
}

// Light meets the elements in this order.
vector mueller_coefficients(matrix lamp, matrix cu_lp, matrix cu_wp, matrix pol_wp, matrix pol_lp) {
  matrix[4, 9] calibration_unit = cu_wp * turned(cu_lp * turned(lamp));
  matrix[4, 9] polarimeter = turned(pol_wp' * turned(block(pol_lp, 1, 1, 4, 1)));
  return to_vector(calibration_unit' * polarimeter);
}

// With ideal polarisers and pure retarders that product has a closed form, which is several times faster:
//     intensity = flux (1 + sum of amplitude cos(frequencies * (angles + offsets))) / 4.
// A plate keeps a part of linear polarisation and mirrors the rest in its axis, which gives the first four
// terms. The last two pass through V.
matrix frequencies() {
  return [[2, 0, 0, -2], [-2, 4, 0, -2], [2, 0, -4, 2], [-2, 4, -4, 2], [2, -2, -2, 2], [2, -2, 2, -2]];
}

vector ideal_coefficients(real gain, real lamp_q, real lamp_u, real cu_retardance, real pol_retardance,
                          real polarizer_offset, vector phase) {
  real cu_kept = square(cos(cu_retardance / 2));
  real pol_kept = square(cos(pol_retardance / 2));
  real both = cu_kept * pol_kept;
  real circular = sin(cu_retardance) * sin(pol_retardance) / 2;
  vector[6] amplitude = [both, pol_kept - both, cu_kept - both, 1 - cu_kept - pol_kept + both, circular, -circular]';
  vector[13] modulation = gain / 4 * append_row(1, append_row(amplitude .* cos(phase), amplitude .* sin(phase)));
  real c = cos(2 * polarizer_offset);
  real s = sin(2 * polarizer_offset);
  return append_row(modulation, append_row((lamp_q * c + lamp_u * s) * modulation,
                                           (lamp_u * c - lamp_q * s) * modulation));
}

// Every product of a column of `a` and a column of `b`.
matrix products(matrix a, matrix b) {
  matrix[rows(a), cols(a) * cols(b)] result;
  for (k in 1:cols(b)) {
    result[:, ((k - 1) * cols(a) + 1):(k * cols(a))] = diag_pre_multiply(col(b, k), a);
  }
  return result;
}

matrix turn(vector a) {
  return append_col(rep_vector(1, rows(a)), append_col(cos(2 * a), sin(2 * a)));
}

// The columns of `angles` are cu_lp, cu_wp, pol_wp and pol_lp.
matrix harmonics(matrix angles, int ideal) {
  if (ideal) {
    matrix[rows(angles), 6] phase = angles * frequencies()';
    return products(append_col(rep_vector(1, rows(angles)), append_col(cos(phase), -sin(phase))),
                    turn(col(angles, 1)));
  }
  return products(products(turn(col(angles, 2) - col(angles, 1)), turn(col(angles, 1))),
                  products(turn(col(angles, 2) - col(angles, 3)), turn(col(angles, 3) - col(angles, 4))));
}

// The derivative of the harmonics by one element's angle. Along it they hold only 2 and 4 times that angle, so
// these four samples give it exactly.
matrix harmonic_slopes(matrix angles, int ideal, int element) {
  matrix[rows(angles), 4] shift = rep_matrix(0, rows(angles), 4);
  shift[:, element] = rep_vector(pi() / 8, rows(angles));
  return 2 * (harmonics(angles + shift, ideal) - harmonics(angles - shift, ideal))
         + (1 - sqrt2()) * (harmonics(angles + 2 * shift, ideal) - harmonics(angles - 2 * shift, ideal));
}
