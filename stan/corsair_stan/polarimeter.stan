// The Mueller model of a rotating-waveplate polarimeter and its calibration unit, after Hsu et al.
// The data say which parameters are fixed and which are free. A group is the readings at one wavelength.
// calibration/density.py writes the data block, and computes the same log density in NumPy.
functions {
#include optics.stan

  // The detector's reading of a signal s: dark + s + curvature s^2.
  vector reading(vector signal, real dark, real curvature, int nonlinear) {
    if (nonlinear) return dark + signal + curvature * square(signal);
    return dark + signal;
  }

  // The weight of each node in the mean intensity of an exposure, by trigonometric interpolation. The plate sweeps
  // during the exposure, and its true angle is `ahead` of the recorded one.
  matrix node_weights(vector ahead, matrix damping, row_vector frequency, row_vector nodes) {
    matrix[rows(ahead), cols(frequency)] phase = ahead * frequency;
    matrix[cols(frequency), cols(nodes)] at_nodes = frequency' * nodes;
    return (1 + 2 * ((damping .* cos(phase)) * cos(at_nodes) + (damping .* sin(phase)) * sin(at_nodes))) / cols(nodes);
  }
}
data {
  // Matrices that may have no rows or no columns come as vectors, column by column.
  int<lower=1> N;                       // exposures, sorted by group
  int<lower=1, upper=2> B;              // beams in each
  vector[N] observed;                   // one beam: its reading. Two: the first one's share of `total`
  vector[N] total;
  vector[N] time;                       // from -1/2 to 1/2 over a group
  vector[N] flux;                       // the monitor's reading over its mean
  int<lower=0, upper=1> monitored;

  // While pol_wp turns, the light holds only F frequencies of its angle, so 2F + 1 nodes give its mean exactly.
  int<lower=0> F;
  row_vector[F] frequency;
  row_vector[2 * F + 1] nodes;
  vector[N * F] damping;                // sin(x) / x for each frequency, with x = frequency * sweep / 2
  vector[N] rate;

  // The states: by group, then node, then beam, then exposure.
  matrix[N * B * (2 * F + 1), 4] angles;
  matrix[N * B * (2 * F + 1), 3] inside;  // 0 where an element is out of the beam

  // Each exposure's variance per unit of each squared noise parameter, evaluated at the posterior's mode.
  matrix[N, 4] variance_shapes;         // columns: sigma, shot noise, flicker, angle jitter

  int<lower=1> G;
  array[G + 1] int start;               // each group's first exposure
  vector[G] full_scale;                 // its largest reading

  // An element that stands still keeps its angle error, which correlates the readings. That part of their covariance
  // is given as patterns with independent amplitudes (see NoiseShapes in calibration/noise.py).
  int<lower=0> S;                       // the largest number of patterns in a group
  array[G + 1] int first_pattern;
  vector[N * S] pattern_columns;
  vector[N * S] amplitude_columns;      // these find each pattern's amplitude in the residuals
  vector[first_pattern[G + 1] - 1] strength;  // an amplitude's variance, per unit of shared jitter

  // Parameter p of group g is base[g, p] + scale[g, p] * free[source[g, p]]. Groups share a parameter by
  // naming one source, and a plate's thickness becomes a retardance through `scale`.
  int<lower=1> P;
  int<lower=1> K;
  array[G] vector[P] base;
  array[G] vector[P] scale;
  array[G, P] int source;
  array[P] int used;                    // 0 for a term that is switched off
  int<lower=0, upper=1> ideal;          // 1 where all elements are in the beam, and ideal

  // A prior is a normal density (flat where 1 / sd is 0) times (x - low)^power, between two bounds.
  vector[K] low;
  vector[K] high;
  vector[K] prior_mean;
  vector[K] prior_inverse_sd;
  vector[K] prior_power;
  // Kinds of noise that the data can hardly tell apart form a mixture. Its prior has the further factor
  // (mean variance)^-tilt, so that more kinds do not favour more noise (see Density in calibration/density.py).
  int<lower=0> V;
  vector[V * K] mixture_variances;      // the mean variance, per unit of each unknown
  vector[V] tilt;

  // The posterior's mode, and a square root of its covariance, on the logit scale. They make z nearly unit normal,
  // and do not change the posterior.
  vector[K] mode;
  matrix[K, K] spread;
  int<lower=0, upper=1> lamp_turns;     // 1 where the lamp's unknowns are in the polariser's frame
  vector[V * K] mixture_shares;         // each unknown's share of its mixture's variance, at the mode
}
transformed data {
  int LAMP_Q = 1; int LAMP_U = 2; int CU_RETARDANCE = 3; int POL_RETARDANCE = 4;
  int CU_OFFSET = 5; int POL_OFFSET = 6; int CU_POLARIZER_OFFSET = 7;
  int CU_DIATTENUATION = 8; int POL_DIATTENUATION = 9; int CU_ELLIPTICITY = 10; int POL_ELLIPTICITY = 11;
  int CU_DEPOLARIZATION = 12; int POL_DEPOLARIZATION = 13; int CU_LEAKAGE = 14; int POL_LEAKAGE = 15;
  int ANALYZER_ELLIPTICITY = 16; int LAMP_V = 17; int CU_POLARIZER_TRANSMISSION = 18; int CU_TRANSMISSION = 19;
  int WOBBLES = 20;  // a cosine and a sine for each of cu_lp, cu_wp and pol_wp
  int LAG = 26; int GAIN = 27; int DARK = 28; int BEAM_GAIN_RATIO = 29; int DRIFT = 30; int NONLINEARITY = 31;
  int SIGMA = 32; int SHOT_NOISE = 33; int FLICKER = 34; int ANGLE_JITTER = 35; int SHARED_JITTER = 36;
  int STUDENT_DOF = 37;

  int Q = 2 * F + 1;
  matrix[ideal * N * B * Q, 39] basis;
  matrix[(1 - ideal) * N * B * Q, 16] unit_basis;
  matrix[(1 - ideal) * N * B * Q, 18] polarimeter_basis;
  if (ideal) {
    basis = harmonics(angles);
  } else {
    unit_basis = unit_terms(angles, inside);
    polarimeter_basis = polarimeter_terms(angles, inside);
  }
  matrix[6, 3] offset_frequencies = block(frequencies(), 1, 1, 6, 3);
  matrix[N, F] damping_matrix = to_matrix(damping, N, F);
  matrix[N, S] patterns = to_matrix(pattern_columns, N, S);
  matrix[S, N] amplitudes = to_matrix(amplitude_columns, N, S)';
  matrix[rows(strength), 4] leaks;      // the variance that each independent noise adds to each amplitude
  for (g in 1:G) {
    int n = start[g + 1] - start[g];
    int s = first_pattern[g + 1] - first_pattern[g];
    if (s > 0) {
      leaks[first_pattern[g]:(first_pattern[g + 1] - 1)]
        = square(block(amplitudes, 1, start[g], s, n)) * block(variance_shapes, start[g], 1, n, 4);
    }
  }
  matrix[V, K] mixture = to_matrix(mixture_variances, V, K);
  matrix[V, K] shares = to_matrix(mixture_shares, V, K);
  matrix[K, V] members = ceil(shares');
}
parameters {
  vector[K] z;
}
model {
  vector[K] shift = spread * z;
  // The kinds of a mixture trade off along a curved valley, which NUTS follows badly. So all are shifted alike, until
  // the log of their total is linear in z. The shift depends only on their differences, so its Jacobian is 1.
  if (V > 0) shift -= members * (0.5 * log(shares * exp(2 * shift)) - shares * shift);
  vector[K] logits = mode + shift;
  vector[K] fraction = inv_logit(logits);
  vector[K] free = low + (high - low) .* fraction;
  target += dot_product(2 + prior_power, log(fraction)) - sum(logits);  // the power, and the logit's Jacobian
  target += -0.5 * dot_self((free - prior_mean) .* prior_inverse_sd);
  if (V > 0) target += -dot_product(tilt, log(mixture * square(free)));

  for (g in 1:G) {
    int n = start[g + 1] - start[g];
    int top = (start[g] - 1) * B * Q + 1;  // the group's first state
    int m = n * B * Q;
    vector[P] p = base[g] + scale[g] .* free[source[g]];
    real lamp_q = p[LAMP_Q];
    real lamp_u = p[LAMP_U];
    if (lamp_turns) {
      lamp_q = p[LAMP_Q] * cos(2 * p[CU_POLARIZER_OFFSET]) - p[LAMP_U] * sin(2 * p[CU_POLARIZER_OFFSET]);
      lamp_u = p[LAMP_Q] * sin(2 * p[CU_POLARIZER_OFFSET]) + p[LAMP_U] * cos(2 * p[CU_POLARIZER_OFFSET]);
    }

    vector[m] at_nodes;
    if (ideal) {
      vector[6] phase = offset_frequencies * [p[CU_POLARIZER_OFFSET], p[CU_OFFSET], p[POL_OFFSET]]';
      at_nodes = block(basis, top, 1, m, 39) * coefficients(p[GAIN], lamp_q, lamp_u, p[CU_RETARDANCE],
                                                            p[POL_RETARDANCE], p[CU_POLARIZER_OFFSET], phase);
    } else {
      matrix[4, 4] cu_lp = p[CU_POLARIZER_TRANSMISSION] * polarizer(p[CU_POLARIZER_OFFSET], p[CU_LEAKAGE]);
      matrix[4, 4] cu_wp = p[CU_TRANSMISSION]
        * waveplate(p[CU_OFFSET], p[CU_RETARDANCE], p[CU_DIATTENUATION], p[CU_ELLIPTICITY], p[CU_DEPOLARIZATION]);
      matrix[4, 4] pol_wp
        = waveplate(p[POL_OFFSET], p[POL_RETARDANCE], p[POL_DIATTENUATION], p[POL_ELLIPTICITY], p[POL_DEPOLARIZATION]);
      matrix[4, 1] lamp = p[GAIN] * [[1], [lamp_q], [lamp_u], [p[LAMP_V]]];
      at_nodes = mueller_intensity(block(unit_basis, top, 1, m, 16), unit_coefficients(lamp, cu_lp, cu_wp),
                                   block(polarimeter_basis, top, 1, m, 18),
                                   polarimeter_coefficients(pol_wp, p[POL_LEAKAGE], p[ANALYZER_ELLIPTICITY]));
    }
    for (e in 1:3) {
      int w = WOBBLES + 2 * (e - 1);
      if (used[w] || used[w + 1]) {
        vector[m] angle = sub_col(angles, top, e, m);
        at_nodes = at_nodes .* (1 + sub_col(inside, top, e, m) .* (p[w] * cos(angle) + p[w + 1] * sin(angle)));
      }
    }

    vector[n * B] light;
    if (F == 0) {
      light = at_nodes;
    } else {
      matrix[n, Q] weights = node_weights(-p[LAG] * segment(rate, start[g], n),
                                          block(damping_matrix, start[g], 1, n, F), frequency, nodes);
      if (B == 1) light = rows_dot_product(to_matrix(at_nodes, n, Q), weights);
      else light = rows_dot_product(to_matrix(at_nodes, 2 * n, Q), append_row(weights, weights));
    }

    vector[n] y = segment(observed, start[g], n);
    real curvature = p[NONLINEARITY] / full_scale[g];
    vector[n] expected;
    if (B == 1) {
      expected = light;
      if (monitored) expected = expected .* segment(flux, start[g], n);
      if (used[DRIFT]) expected = expected .* (1 + p[DRIFT] * segment(time, start[g], n));
      if (used[DARK] || used[NONLINEARITY]) expected = reading(expected, p[DARK], curvature, used[NONLINEARITY]);
    } else {
      // Each exposure has its own flux, which leaves the first beam's share as its one measurement.
      vector[n] share = head(light, n) ./ (head(light, n) + p[BEAM_GAIN_RATIO] * tail(light, n));
      vector[n] both = segment(total, start[g], n) - 2 * p[DARK];
      vector[n] one = reading(both .* share, p[DARK], curvature, used[NONLINEARITY]);
      if (used[NONLINEARITY]) {
        expected = one ./ (one + reading(both .* (1 - share), p[DARK], curvature, 1));
      } else {
        expected = one ./ segment(total, start[g], n);
      }
    }

    if (!(used[SHOT_NOISE] || used[FLICKER] || used[ANGLE_JITTER] || used[STUDENT_DOF] || S > 0)) {
      target += normal_lupdf(y | expected, p[SIGMA]);  // Eq. 9
    } else {
      vector[4] squares = square(segment(p, SIGMA, 4));
      int s = first_pattern[g + 1] - first_pattern[g];
      if (s > 0) {
        // Integrate out the shared angle errors. The patterns' amplitudes get a normal likelihood of their own, and
        // what remains of the residuals is independent.
        vector[s] amplitude = block(amplitudes, 1, start[g], s, n) * (y - expected);
        vector[s] leaked = block(leaks, first_pattern[g], 1, s, 4) * squares;
        vector[s] shared = square(p[SHARED_JITTER]) * segment(strength, first_pattern[g], s);
        target += normal_lupdf(amplitude | 0, sqrt(leaked + shared)) + 0.5 * sum(log(leaked));
        expected += block(patterns, start[g], 1, n, s) * amplitude;
      }
      vector[n] noise = sqrt(block(variance_shapes, start[g], 1, n, 4) * squares);
      if (used[STUDENT_DOF]) target += student_t_lupdf(y | p[STUDENT_DOF], expected, noise);
      else target += normal_lupdf(y | expected, noise);
    }
  }
}
