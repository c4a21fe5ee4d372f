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
