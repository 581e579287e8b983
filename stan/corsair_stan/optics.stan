// Mueller calculus. Angles run from the analyser's axis (+Q) towards +U.
// The columns of `angles` are cu_lp, cu_wp, pol_wp and pol_lp, and each row is a state.

// The Mueller matrix of a plate that rotates the Poincare sphere about its fast state (q, u, v) by `retardance`.
// It is normalised to transmit all of unpolarised light.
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
// This sets R0 s, R1 s and R2 s side by side for each column s, so that the angle can be applied later.
matrix turned(matrix stokes) {
  matrix[12, 4] parts = [[1, 0, 0, 0], [0, 0, 0, 0], [0,  0, 0, 0], [0, 0, 0, 1],
                         [0, 0, 0, 0], [0, 1, 0, 0], [0,  0, 1, 0], [0, 0, 0, 0],
                         [0, 0, 0, 0], [0, 0, 1, 0], [0, -1, 0, 0], [0, 0, 0, 0]];
  return to_matrix(parts * stokes, 4, 3 * cols(stokes));
}

// Every product of a column of `a` and a column of `b`.
matrix products(matrix a, matrix b) {
  matrix[rows(a), cols(a) * cols(b)] result;
  for (k in 1:cols(b)) {
    result[:, ((k - 1) * cols(a) + 1):(k * cols(a))] = diag_pre_multiply(col(b, k), a);
  }
  return result;
}

// The columns 1, cos 2a and sin 2a, which multiply the three parts of `turned`.
matrix turn(vector a) {
  return append_col(rep_vector(1, rows(a)), append_col(cos(2 * a), sin(2 * a)));
}

// The light that leaves the calibration unit is unit_terms(angles) * unit_coefficients(optics)', in the frame of
// its last element. The first factor is data, and the second costs the same for any number of states.
// Both have a block for each case: both elements in the beam, the polariser alone, the plate alone, and neither.
matrix unit_coefficients(matrix lamp, matrix cu_lp, matrix cu_wp) {
  matrix[4, 3] polarised = cu_lp * turned(lamp);
  return append_col(append_col(cu_wp * turned(polarised), polarised), append_col(cu_wp * turned(lamp), lamp));
}

// `inside` is 0 where an element is out of the beam.
matrix unit_terms(matrix angles, matrix inside) {
  vector[rows(angles)] polarizer_in = col(inside, 1);
  vector[rows(angles)] plate_in = col(inside, 2);
  matrix[rows(angles), 9] both = products(turn(col(angles, 2) - col(angles, 1)), turn(col(angles, 1)));
  return append_col(append_col(diag_pre_multiply(polarizer_in .* plate_in, both),
                               diag_pre_multiply(polarizer_in .* (1 - plate_in), turn(col(angles, 1)))),
                    append_col(diag_pre_multiply((1 - polarizer_in) .* plate_in, turn(col(angles, 2))),
                               (1 - polarizer_in) .* (1 - plate_in)));
}

// The polarimeter's analysis vector is factored in the same way, and in the same frame, as polarimeter_terms(angles)
// * polarimeter_coefficients(optics)'. Fixed optics ahead of the analyser act as a retarder at 45 degrees, which
// gives it an `ellipticity`.
matrix polarimeter_coefficients(matrix pol_wp, real leakage, real ellipticity) {
  real d = (1 - leakage) / 2;
  real c = d * cos(2 * ellipticity);
  real s = d * sin(2 * ellipticity);
  matrix[4, 6] analyser = [[1 - d, 0, 0, 0, 0, 0], [0, c, d, 0, 0, 0], [0, 0, 0, c, d, 0], [0, 0, 0, 0, 0, s]];
  return turned(pol_wp' * analyser);
}

matrix polarimeter_terms(matrix angles, matrix inside) {
  vector[rows(angles)] frame = col(inside, 2) .* col(angles, 2) + (1 - col(inside, 2)) .* col(inside, 1) .* col(angles, 1);
  vector[rows(angles)] q = cos(2 * col(angles, 4));
  vector[rows(angles)] u = sin(2 * col(angles, 4));
  vector[rows(angles)] c = cos(2 * col(angles, 3));
  vector[rows(angles)] s = sin(2 * col(angles, 3));
  matrix[rows(angles), 6] analyser = append_col(append_col(append_col(rep_vector(1, rows(angles)), q .* c), u .* s),
                                                append_col(append_col(-q .* s, u .* c), q));
  return products(turn(frame - col(angles, 3)), analyser);
}

// The intensity in each state: the dot product of the analysis vector with the Stokes vector from the unit.
vector mueller_intensity(matrix unit_basis, matrix unit, matrix polarimeter_basis, matrix polarimeter) {
  vector[rows(unit_basis)] intensity = (unit_basis * unit[1]') .* (polarimeter_basis * polarimeter[1]');
  for (k in 2:4) intensity += (unit_basis * unit[k]') .* (polarimeter_basis * polarimeter[k]');
  return intensity;
}

// With ideal polarisers and pure retarders, all in the beam, the intensity has a closed form:
//     intensity = flux (1 + sum of amplitude cos(frequencies * (angles + offsets))) / 4.
// A plate keeps a part of linear polarisation and mirrors the rest in its axis, which gives the first four
// terms. The last two pass through V. As a Fourier series, harmonics(angles) * coefficients(optics), it is several
// times faster.
matrix frequencies() {
  return [[2, 0, 0, -2], [-2, 4, 0, -2], [2, 0, -4, 2], [-2, 4, -4, 2], [2, -2, -2, 2], [2, -2, 2, -2]];
}

vector coefficients(real gain, real lamp_q, real lamp_u, real cu_retardance, real pol_retardance,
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

matrix harmonics(matrix angles) {
  matrix[rows(angles), 6] phase = angles * frequencies()';
  return products(append_col(rep_vector(1, rows(angles)), append_col(cos(phase), -sin(phase))), turn(col(angles, 1)));
}
