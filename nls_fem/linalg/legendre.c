/* The action of Z = i S + carrier I on rows of coefficients. S couples mode m to every second mode
 * above it, with a factor root[m] root[n], so two running sums do the work of a dense product.
 */
#include <stdint.h>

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
