// A three-component mixture's premium without interest, and its derivatives in the strike, the
// cutoff and the variance, worked out by hand. A thread takes one trip. Inputs are [trips, 3] or
// [trips], and `out` is [4, trips].
extern "C" __global__ void mixture_greeks(
    long long trips, const double *__restrict__ weights, const double *__restrict__ means,
    const double *__restrict__ variances, const double *__restrict__ distance,
    const double *__restrict__ strikes, double base, double per_second, double per_metre,
    double trigger, double *__restrict__ out) {
  const long long i = blockIdx.x * (long long)blockDim.x + threadIdx.x;
  if (i >= trips) return;
  const double strike = strikes[i], fixed = base + per_metre * distance[i];
  const double per_fare = 1 / per_second;
  double premium = 0, chance = 0, jumps = 0, stretch = 0, middle = 0, spread = 0;
#pragma unroll
  for (int k = 0; k < 3; k++) middle += weights[3 * i + k] * means[3 * i + k];
#pragma unroll
  for (int k = 0; k < 3; k++) {
    const double weight = weights[3 * i + k], mean = means[3 * i + k];
    const double variance = variances[3 * i + k], unit = rsqrt(variance);
    const double fare = fixed + per_second * mean, inverse = unit * per_fare;
    const double sd = per_second * variance * unit, x = (strike * trigger - fare) * inverse;
    const double tail = normcdf(-x), density = 0.3989422804014327 * exp(-0.5 * x * x);
    const double jump = strike * (trigger - 1) * density * inverse;
    premium += weight * ((fare - strike) * tail + sd * density);
    chance += weight * tail;
    jumps += weight * jump;
    stretch += weight * ((mean - middle) * per_second * (tail + jump) + sd * (density + jump * x));
    spread += weight * (variance + (mean - middle) * (mean - middle));
  }
  out[i] = premium;
  out[trips + i] = -chance - jumps * trigger;
  out[2 * trips + i] = -jumps * strike * trigger;
  out[3 * trips + i] = 0.5 * stretch / spread;
}
