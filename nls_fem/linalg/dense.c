/* A row-major real matrix times a complex vector, and its transpose times one, four rows at a time.
 * Vectors as long as a row hold their real parts and then their imaginary parts; the others are
 * interleaved, as NumPy's are.
 */
#include <stdint.h>

#define INLINE static inline __attribute__((always_inline))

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

/* The action of Z = i S + carrier I on rows of coefficients. S couples mode m to every second mode
 * above it, with a factor root[m] root[n], so two running sums do the work of a dense product.
 */

/* Each complex row u of `block` gives the row (diagonal I + i D) u of `out`, or with `adjoint` the
 * product with that matrix's conjugate transpose. */
void differentiate(int rows, int modes, const double *root, const double *diagonal, int adjoint,
                   const REAL *block, REAL *out) {
  const double sign = adjoint ? -1 : 1, a = diagonal[0], b = sign * diagonal[1];
  for (int64_t row = 0; row < rows; row++, block += 2 * modes, out += 2 * modes) {
    double odd_re = 0, odd_im = 0, even_re = 0, even_im = 0; /* by their distance from mode m */
    for (int k = 0; k < modes; k++) {
      const int m = adjoint ? k : modes - 1 - k;
      const double re = block[2 * m], im = block[2 * m + 1], r = root[m];
      out[2 * m] = a * re - b * im - sign * r * odd_im;
      out[2 * m + 1] = a * im + b * re + sign * r * odd_re;
      const double next_re = even_re + r * re, next_im = even_im + r * im;
      even_re = odd_re, even_im = odd_im;
      odd_re = next_re, odd_im = next_im;
    }
  }
}
