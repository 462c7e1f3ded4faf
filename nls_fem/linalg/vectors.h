/* Vectors of REAL, in the notation that GCC and Clang share. */
#include <stdint.h>
#include <string.h>

#define BYTES 32
#define LANES ((int)(BYTES / sizeof(REAL)))
#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 16") for
#define VECTOR(lane) ({ vec v_; UNROLLED(int l = 0; l < LANES; l++) v_[l] = (lane); v_; })

typedef REAL vec __attribute__((vector_size(BYTES), aligned(sizeof(REAL))));
typedef REAL pair __attribute__((vector_size(2 * sizeof(REAL)), aligned(sizeof(REAL))));
