/* A row-major real matrix times a complex vector, and its transpose times one, four rows at a time.
 * Vectors as long as a row hold their real parts and then their imaginary parts; the others are
 * interleaved, as NumPy's are.
 */
#include "vectors.h"

INLINE void expand_rows(int rows, int k, const int16_t *a, const float *c, float *out) {
  const int s = rows > 1 ? k : 0;
  float r0 = 0, i0 = 0, r1 = 0, i1 = 0, r2 = 0, i2 = 0, r3 = 0, i3 = 0;
#pragma omp simd reduction(+ : r0, i0, r1, i1, r2, i2, r3, i3)
  for (int j = 0; j < k; j++) {
    const float re = c[j], im = c[k + j];
    r0 += a[j] * re, i0 += a[j] * im, r1 += a[s + j] * re, i1 += a[s + j] * im;
    r2 += a[2 * s + j] * re, i2 += a[2 * s + j] * im;
    r3 += a[3 * s + j] * re, i3 += a[3 * s + j] * im;
  }
  const float sums[8] = {r0, i0, r1, i1, r2, i2, r3, i3};
  for (int i = 0; i < 2 * rows; i++) out[i] = sums[i];
}

void expand(int n, int k, const int16_t *a, const float *c, float *out) {
  int64_t i = 0;
  for (; i + 4 <= n; i += 4) expand_rows(4, k, a + i * k, c, out + 2 * i);
  for (; i < n; i++) expand_rows(1, k, a + i * k, c, out + 2 * i);
}

INLINE void contract_rows(int rows, int k, const int16_t *restrict a, const float *restrict u,
                          float *restrict out) {
#pragma omp simd
  for (int j = 0; j < k; j++) {
    float re = out[j], im = out[k + j];
    for (int i = 0; i < rows; i++) re += a[i * k + j] * u[2 * i], im += a[i * k + j] * u[2 * i + 1];
    out[j] = re, out[k + j] = im;
  }
}

/* Adds to `out`. */
void contract(int n, int k, const int16_t *a, const float *u, float *out) {
  int64_t i = 0;
  for (; i + 4 <= n; i += 4) contract_rows(4, k, a + i * k, u + 2 * i, out);
  for (; i < n; i++) contract_rows(1, k, a + i * k, u + 2 * i, out);
}
