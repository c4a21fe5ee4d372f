/* The premium without interest, as plain C. With -ffast-math, glibc vectorises erfc and exp. */
#include <math.h>

void premiums(long n, const double *restrict mean, const double *restrict variance,
              const double *restrict distance, const double *restrict strike, double base,
              double per_second, double per_metre, double zeta, double *restrict out) {
  const double trigger = exp(zeta), root_two_pi = sqrt(2 * M_PI);
#pragma omp parallel for simd
  for (long i = 0; i < n; i++) {
    double fare = base + per_second * mean[i] + per_metre * distance[i];
    double sd = per_second * sqrt(variance[i]);
    double x = (strike[i] * trigger - fare) / sd;
    out[i] = (fare - strike[i]) * 0.5 * erfc(x * M_SQRT1_2) + sd * exp(-0.5 * x * x) / root_two_pi;
  }
}


/* The same for three components laid out as [trips, 3]. With `greeks`, `out` has three more rows:
   the derivatives in strike, cutoff and variance, worked out by hand. */
static inline __attribute__((always_inline)) void
mixture(long i, long n, const double *restrict weights, const double *restrict means,
        const double *restrict variances, const double *restrict distance,
        const double *restrict strike, double base, double per_second, double per_metre,
        double trigger, double *restrict out, const int greeks) {
  double premium = 0, chance = 0, jumps = 0, stretch = 0, middle = 0, spread = 0;
#pragma GCC unroll 3
  for (int k = 0; k < 3; k++) middle += weights[3 * i + k] * means[3 * i + k];
#pragma GCC unroll 3
  for (int k = 0; k < 3; k++) {
    double weight = weights[3 * i + k], mean = means[3 * i + k], variance = variances[3 * i + k];
    double fare = base + per_second * mean + per_metre * distance[i];
    double sd = per_second * sqrt(variance), inverse = 1 / sd;
    double x = (strike[i] * trigger - fare) * inverse;
    double tail = 0.5 * erfc(x * M_SQRT1_2), density = exp(-0.5 * x * x) / sqrt(2 * M_PI);
    double jump = strike[i] * (trigger - 1) * density * inverse;
    premium += weight * ((fare - strike[i]) * tail + sd * density);
    chance += weight * tail;
    jumps += weight * jump;
    stretch += weight * ((mean - middle) * per_second * (tail + jump) + sd * (density + jump * x));
    spread += weight * (variance + (mean - middle) * (mean - middle));
  }
  out[i] = premium;
  if (greeks) {
    out[n + i] = -chance - jumps * trigger;
    out[2 * n + i] = -jumps * strike[i] * trigger;
    out[3 * n + i] = 0.5 * stretch / spread;
  }
}

#define MIXTURE_LOOP(name, greeks)                                                               \
  void name(long n, const double *restrict weights, const double *restrict means,                \
            const double *restrict variances, const double *restrict distance,                   \
            const double *restrict strike, double base, double per_second, double per_metre,     \
            double zeta, double *restrict out) {                                                 \
    const double trigger = exp(zeta);                                                            \
    _Pragma("omp parallel for simd") for (long i = 0; i < n; i++)                                \
        mixture(i, n, weights, means, variances, distance, strike, base, per_second, per_metre,  \
                trigger, out, greeks);                                                           \
  }

MIXTURE_LOOP(mixture_premiums, 0)
MIXTURE_LOOP(mixture_greeks, 1)
