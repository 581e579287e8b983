// The calibration model of Hsu, Samra, Tomczyk and Kramar, written to be read and changed.
// Angles are radians from the analyser's axis (+Q) towards +U. Intensities are in units of the lamp's.
functions {
  // The Mueller matrix of an element that is turned to `angle`.
  matrix turned(matrix element, real angle) {
    real c = cos(2 * angle);
    real s = sin(2 * angle);
    matrix[4, 4] rotation = [[1,  0, 0, 0],
                             [0,  c, s, 0],
                             [0, -s, c, 0],
                             [0,  0, 0, 1]];
    return rotation' * element * rotation;
  }

  matrix polarizer(real angle) {
    return turned([[0.5, 0.5, 0, 0],
                   [0.5, 0.5, 0, 0],
                   [0,   0,   0, 0],
                   [0,   0,   0, 0]], angle);
  }

  matrix waveplate(real angle, real retardance) {
    real c = cos(retardance);
    real s = sin(retardance);
    return turned([[1, 0,  0, 0],
                   [0, 1,  0, 0],
                   [0, 0,  c, s],
                   [0, 0, -s, c]], angle);
  }
}
data {
  int<lower=1> N;
  matrix[N, 4] angles;  // cu_lp, cu_wp, pol_wp, pol_lp
  vector[N] intensity;
  real cu_nominal;      // the plates' nominal retardances
  real pol_nominal;
}
parameters {
  // Table 2. A parameter with no prior in the model block is uniform between its bounds.
  real<lower=-0.1, upper=0.1> lamp_q;
  real<lower=-0.1, upper=0.1> lamp_u;
  real<lower=cu_nominal - 1, upper=cu_nominal + 1> cu_retardance;
  real<lower=pol_nominal - 1, upper=pol_nominal + 1> pol_retardance;
  real<lower=-0.1, upper=0.1> cu_offset;
  real<lower=-0.1, upper=0.1> pol_offset;
  real<lower=0> sigma;
}
model {
  vector[4] lamp = [1, lamp_q, lamp_u, 0]';
  vector[N] expected;
  for (n in 1:N) {
    matrix[4, 4] cu_lp = polarizer(angles[n, 1]);
    matrix[4, 4] cu_wp = waveplate(angles[n, 2] + cu_offset, cu_retardance);
    matrix[4, 4] pol_wp = waveplate(angles[n, 3] + pol_offset, pol_retardance);
    matrix[4, 4] pol_lp = polarizer(angles[n, 4]);
    expected[n] = pol_lp[1] * pol_wp * cu_wp * cu_lp * lamp;  // Eq. 8: the detector sees the first row
  }
  sigma ~ normal(0, 0.05);              // half-normal, by its bound
  intensity ~ normal(expected, sigma);  // Eq. 9
}
