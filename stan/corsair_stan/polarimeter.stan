// The Mueller model of a rotating-waveplate polarimeter and its calibration unit, after Hsu et al.
// Every parameter is fixed or free, as the data say. A group is the readings at one wavelength.
functions {
#include optics.stan

  // Shifts both members of each pair so that their total variance is linear in `z`. The shift depends only
  // on their difference, so volume is kept and no Jacobian is due.
  vector straightened(vector z, array[,] int pairs, vector share) {
    vector[rows(z)] result = z;
    for (v in 1:rows(share)) {
      real difference = z[pairs[v, 1]] - z[pairs[v, 2]];
      real shift = 0.5 * log(share[v] * exp(2 * difference) + 1 - share[v]) - share[v] * difference;
      result[pairs[v, 1]] -= shift;
      result[pairs[v, 2]] -= shift;
    }
    return result;
  }

  // What the detector reports of a signal.
  vector reading(vector signal, real dark, real curvature, int nonlinear) {
    if (nonlinear) return dark + signal + curvature * square(signal);
    return dark + signal;
  }
}
data {
  int<lower=1> N;                       // exposures, sorted by group
  int<lower=1, upper=2> B;              // beams in each
  array[B] matrix[N, 4] angles;
  vector[N] observed;                   // one beam: its reading. Two: the first one's share of `total`
  vector[N] total;
  vector[N] time;                       // from -1/2 to 1/2 over a group
  int<lower=0, upper=4> J;
  array[J] int jittering;               // the elements whose angles jitter

  int<lower=1> G;
  array[G + 1] int start;               // each group's first exposure
  vector[G] full_scale;                 // its largest reading

  // Parameter p of group g is base[g, p] + scale[g, p] * free[source[g, p]]. Groups share a parameter by
  // naming one source, and a plate's thickness becomes a retardance through `scale`.
  int<lower=1> P;
  int<lower=1> K;
  array[G] vector[P] base;
  array[G] vector[P] scale;
  array[G, P] int source;
  array[P] int used;                    // 0 for a term that is switched off
  int<lower=0, upper=1> ideal;          // 1 where all flaws of the polarisers and plates are off

  // A prior is a normal density (flat where 1 / sd is 0) times (x - low)^power, between two bounds.
  vector[K] low;
  vector[K] high;
  vector[K] prior_mean;
  vector[K] prior_inverse_sd;
  vector[K] prior_power;

  // The posterior's mode and spread on the logit scale. They set the metric, and leave the posterior as it is.
  vector[K] mode;
  matrix[K, K] spread;
  // Intensity noise and jitter can stand in for each other, along a curved valley that NUTS follows badly.
  // For each such pair: its two unknowns, and the first one's share of the variance at the mode.
  int<lower=0> V;
  array[V, 2] int valley;
  vector[V] valley_share;
}
transformed data {
  int LAMP_Q = 1; int LAMP_U = 2; int CU_RETARDANCE = 3; int POL_RETARDANCE = 4;
  int CU_OFFSET = 5; int POL_OFFSET = 6; int CU_POLARIZER_OFFSET = 7;
  int CU_DIATTENUATION = 8; int POL_DIATTENUATION = 9; int CU_ELLIPTICITY = 10; int POL_ELLIPTICITY = 11;
  int CU_DEPOLARIZATION = 12; int POL_DEPOLARIZATION = 13; int CU_LEAKAGE = 14; int POL_LEAKAGE = 15;
  int GAIN = 16; int DARK = 17; int BEAM_GAIN_RATIO = 18; int DRIFT = 19; int NONLINEARITY = 20;
  int SIGMA = 21; int ANGLE_JITTER = 22; int STUDENT_DOF = 23;

  // For each group and beam: the harmonics of its states, then their slopes by each jittering angle.
  int C = B * (1 + J);
  int H = ideal ? 39 : 81;
  matrix[N * C, H] basis;
  matrix[6, 3] offset_frequencies = block(frequencies(), 1, 1, 6, 3);
  for (g in 1:G) {
    int n = start[g + 1] - start[g];
    for (b in 1:B) {
      matrix[n, 4] states = block(angles[b], start[g], 1, n, 4);
      for (j in 0:J) {
        int top = (start[g] - 1) * C + ((b - 1) * (1 + J) + j) * n;
        if (j == 0) basis[(top + 1):(top + n)] = harmonics(states, ideal);
        else basis[(top + 1):(top + n)] = harmonic_slopes(states, ideal, jittering[j]);
      }
    }
  }
}
parameters {
  vector[K] z;
}
model {
  vector[K] shift = spread * z;
  vector[K] logits = mode + straightened(shift, valley, valley_share);
  vector[K] fraction = inv_logit(logits);
  vector[K] free = low + (high - low) .* fraction;
  target += dot_product(2 + prior_power, log(fraction)) - sum(logits);  // the power, and the logit's Jacobian
  target += -0.5 * dot_self((free - prior_mean) .* prior_inverse_sd);

  for (g in 1:G) {
    int n = start[g + 1] - start[g];
    vector[P] p = base[g] + scale[g] .* free[source[g]];
    vector[H] optics;
    if (ideal) {
      vector[6] phase = offset_frequencies * [p[CU_POLARIZER_OFFSET], p[CU_OFFSET], p[POL_OFFSET]]';
      optics = ideal_coefficients(p[GAIN], p[LAMP_Q], p[LAMP_U], p[CU_RETARDANCE], p[POL_RETARDANCE],
                                  p[CU_POLARIZER_OFFSET], phase);
    } else {
      matrix[4, 1] lamp = p[GAIN] * [[1], [p[LAMP_Q]], [p[LAMP_U]], [0]];
      optics = mueller_coefficients(
        lamp,
        polarizer(p[CU_POLARIZER_OFFSET], p[CU_LEAKAGE]),
        waveplate(p[CU_OFFSET], p[CU_RETARDANCE], p[CU_DIATTENUATION], p[CU_ELLIPTICITY], p[CU_DEPOLARIZATION]),
        waveplate(p[POL_OFFSET], p[POL_RETARDANCE], p[POL_DIATTENUATION], p[POL_ELLIPTICITY], p[POL_DEPOLARIZATION]),
        polarizer(0, p[POL_LEAKAGE]));
    }
    vector[n * C] light = block(basis, (start[g] - 1) * C + 1, 1, n * C, H) * optics;
    vector[n] y = segment(observed, start[g], n);
    real curvature = p[NONLINEARITY] / full_scale[g];
    vector[n] expected;
    vector[n * J] slopes;  // of `expected`, by each jittering angle in turn

    if (B == 1) {
      if (used[DRIFT]) light = light .* to_vector(rep_matrix(1 + p[DRIFT] * segment(time, start[g], n), C));
      expected = head(light, n);
      if (J > 0) slopes = tail(light, n * J);
      if (used[DARK] || used[NONLINEARITY]) expected = reading(expected, p[DARK], curvature, used[NONLINEARITY]);
    } else {
      // Each exposure has its own flux, which leaves the first beam's share as its one measurement.
      vector[n * (1 + J)] first = head(light, n * (1 + J));
      vector[n * (1 + J)] both = first + p[BEAM_GAIN_RATIO] * tail(light, n * (1 + J));
      vector[n] share = head(first, n) ./ head(both, n);
      vector[n] flux = segment(total, start[g], n) - 2 * p[DARK];
      vector[n] one = reading(flux .* share, p[DARK], curvature, used[NONLINEARITY]);
      if (used[NONLINEARITY]) {
        expected = one ./ (one + reading(flux .* (1 - share), p[DARK], curvature, 1));
      } else {
        expected = one ./ segment(total, start[g], n);
      }
      for (j in 1:J) {
        slopes[((j - 1) * n + 1):(j * n)]
          = (segment(first, j * n + 1, n) - share .* segment(both, j * n + 1, n)) ./ head(both, n);
      }
    }

    if (J == 0 && !used[STUDENT_DOF]) {
      target += normal_lupdf(y | expected, p[SIGMA]);  // Eq. 9
    } else {
      vector[n] variance = rep_vector(square(p[SIGMA]), n);
      if (J > 0) variance += square(p[ANGLE_JITTER]) * rows_dot_self(to_matrix(slopes, n, J));
      if (used[STUDENT_DOF]) {
        target += student_t_lupdf(y | p[STUDENT_DOF], expected, sqrt(variance));
      } else {
        target += normal_lupdf(y | expected, sqrt(variance));
      }
    }
  }
}
