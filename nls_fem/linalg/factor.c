/* Block LDL^T factorisation of a symmetric, quasi-definite matrix, compiled once for each REAL.
 * That may be complex too, if some multiple of the matrix has a definite real part.
 *
 * Nodes are numbered in elimination order and carry `bs` unknowns each. Supernode s owns the nodes
 * first[s] .. first[s+1]-1 and couples to the later nodes rows[row_start[s] .. row_start[s+1]-1].
 * Its panel is row-major: the inverse of its pivot block, and under it minus its columns of L.
 * Inverting whole pivot blocks keeps the entries of L moderate, so a panel may be rounded to single
 * precision, and it leaves the solves nothing but matrix products.
 */
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

typedef float _Complex cfloat;
typedef double _Complex cdouble;
typedef void gemm_t(char *, char *, int *, int *, int *, REAL *, REAL *, int *, REAL *, int *,
                    REAL *, REAL *, int *);
typedef void getrf_t(int *, int *, REAL *, int *, int *, int *);
typedef void getri_t(int *, REAL *, int *, int *, REAL *, int *, int *);

/* Liu's algorithm, with path compression. */
void elimination_tree(int n, const int *start, const int *column, int *parent, int *ancestor) {
  for (int j = 0; j < n; j++) {
    parent[j] = ancestor[j] = -1;
    for (int p = start[j]; p < start[j + 1]; p++)
      for (int i = column[p], next; i != -1 && i < j; i = next) {
        next = ancestor[i];
        ancestor[i] = j;
        if (next == -1) parent[i] = j;
      }
  }
}

/* Walk the pattern of L row by row, through a tree of groups of nodes. Each entry advances its
 * group's cursor, and is recorded there if `rows` is given. */
void walk_rows(int n, const int *start, const int *column, const int *group, const int *parent,
               int *mark, int64_t *cursor, int *rows) {
  for (int i = 0; i < n; i++) {
    mark[group[i]] = i;
    for (int p = start[i]; p < start[i + 1]; p++)
      if (column[p] < i)
        for (int s = group[column[p]]; mark[s] != i; s = parent[s]) {
          mark[s] = i;
          if (rows) rows[cursor[s]] = i;
          cursor[s]++;
        }
  }
}

/* Let each node join its parent's supernode if that stores few enough zeros. `top` gets the last
 * node of every node's supernode; width and entries start as 1 and the column counts of L. */
void amalgamate(int n, const int *parent, const int64_t *below, int widest, int *width,
                int64_t *entries, int *top) {
  for (int j = 0; j < n; j++) {
    int p = parent[j];
    top[j] = j;
    if (p == -1) continue;
    int64_t w = width[j] + width[p], needed = entries[j] + entries[p];
    int64_t stored = w * (w - 1) / 2 + w * below[p];
    if (w <= widest && stored <= needed * (w <= 4 ? 1.5 : w <= 8 ? 1.2 : 1.05)) {
      width[p] = w;
      entries[p] = needed;
      top[j] = p;
    }
  }
  for (int j = n - 1; j >= 0; j--) top[j] = top[top[j]];
}

/* Row-major c = alpha a b^T + beta c, where a is m by k, b is n by k, and c's rows are `pitch` apart. */
static void times_transpose(gemm_t *gemm, int m, int n, int k, REAL alpha, REAL *a, REAL *b,
                            REAL beta, REAL *c, int pitch) {
  gemm("T", "N", &n, &m, &k, &alpha, b, &k, a, &k, &beta, c, &pitch);
}

/* Overwrite the panels, which hold the matrix, with the factor. `scratch` has room for two of the
 * largest panel there could be. Returns nonzero for a singular pivot block. */
int factorise(int supernodes, const int *first, const int64_t *row_start, const int *rows,
              const int64_t *panel_start, const int *owner, int bs, REAL *panels, REAL *scratch,
              int room, int *pivots, gemm_t *gemm, getrf_t *getrf, getri_t *getri) {
  REAL *minus_l = scratch, *update = scratch + room;
  for (int s = 0; s < supernodes; s++) {
    const int *mine = rows + row_start[s];
    int w = bs * (first[s + 1] - first[s]), count = row_start[s + 1] - row_start[s], info;
    REAL *pivot = panels + bs * bs * panel_start[s], *under = pivot + w * w;

    getrf(&w, &w, pivot, &w, pivots, &info);
    if (info) return 1;
    getri(&w, pivot, &w, pivots, update, &room, &info);
    for (int i = 0; i < w; i++)
      for (int j = 0; j < i; j++)
        pivot[i * w + j] = pivot[j * w + i] = (pivot[i * w + j] + pivot[j * w + i]) / 2;
    if (!count) continue;
    times_transpose(gemm, bs * count, w, w, -1, under, pivot, 0, minus_l, w);

    /* mine[a .. b-1] are columns of supernode t, whose panel takes their Schur complement. */
    for (int a = 0, b = 0; a < count; a = b) {
      int t = owner[mine[a]], nodes = first[t + 1] - first[t], at = 0;
      const int *theirs = rows + row_start[t];
      while (b < count && owner[mine[b]] == t) b++;
      int columns = bs * (b - a), pitch = bs * nodes, runs = 0, run[65];
      REAL *target = panels + bs * bs * panel_start[t], *l = minus_l + bs * a * w;
      /* Within a separator the rest of one panel is the whole of the next. */
      if (b - a == nodes && count - b == row_start[t + 1] - row_start[t]) {
        times_transpose(gemm, bs * (count - a), columns, w, 1, l, under + bs * a * w, 1, target, pitch);
        continue;
      }
      times_transpose(gemm, bs * (count - a), columns, w, 1, l, under + bs * a * w, 0, update, columns);
      for (int j = a; j < b; j++) /* of neighbouring columns */
        if (j == a || mine[j] != mine[j - 1] + 1) run[runs++] = j;
      run[runs] = b;
      for (int i = a; i < count; i++) {
        if (i >= b)
          while (theirs[at] != mine[i]) at++;
        int64_t row = i < b ? mine[i] - first[t] : nodes + at;
        for (int k = 0; k < bs; k++)
          for (int r = 0; r < runs; r++) {
            REAL *restrict to = target + (bs * row + k) * pitch + bs * (mine[run[r]] - first[t]);
            const REAL *restrict from = update + (bs * (i - a) + k) * columns + bs * (run[r] - a);
            for (int j = 0; j < bs * (run[r + 1] - run[r]); j++) to[j] += from[j];
          }
      }
    }
    memcpy(under, minus_l, sizeof(REAL) * bs * count * w);
  }
  return 0;
}
