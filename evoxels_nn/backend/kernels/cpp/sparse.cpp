// Sweeps over a symmetric sparse matrix of square blocks, of which one triangle is stored.
// sparse.py states the same in torch, and calls this file.

#include <cstdint>

#include "vectors.h"

namespace {

// Blocks are stored by columns.
struct Rows {
  int64_t first, runs, width, item_bytes, threads;
  const int64_t *cuts, *starts;  // of the runs among the rows, and of the rows among the blocks
  const int32_t* columns;
  const void *blocks, *inverses;
};

// Sums of products of blocks with vectors, and single products of their transposes.
template <typename T, int M>
struct Products {
  T sums[M] = {};

  INLINED void add(const T* block, const T* x) {
    for (int j = 0; j < M; ++j)
      for (int i = 0; i < M; ++i) sums[i] += block[j * M + i] * x[j];
  }

  INLINED void add_to(T* y, T sign) const {
    for (int i = 0; i < M; ++i) y[i] += sign * sums[i];
  }

  INLINED void take(const T* x) { std::memcpy(sums, x, sizeof(sums)); }

  INLINED void subtract_transposed(const T* block, T* y) const {
    for (int j = 0; j < M; ++j)
      for (int i = 0; i < M; ++i) y[j] -= block[j * M + i] * sums[i];
  }
};

// A vector holds one column and some of the next, or the last column and some of the one before.
template <typename T>
struct Products<T, 6> {
  typedef T Eight __attribute__((vector_size(8 * sizeof(T)), aligned(sizeof(T))));
  typedef T Four __attribute__((vector_size(4 * sizeof(T)), aligned(sizeof(T))));
  Eight early = {}, late = {};

  INLINED void add(const T* block, const T* x) {
    const auto column = [block](int at) INLINED -> const Eight& { return *(const Eight*)(block + at); };
    early += (column(0) * x[0] + column(6) * x[1] + column(12) * x[2]) + (column(18) * x[3] + column(24) * x[4]);
    late += column(28) * x[5];
  }

  INLINED void add_to(T* y, T sign) const {
#pragma GCC unroll 6
    for (int i = 0; i < 6; ++i) y[i] += sign * (early[i] + late[i + 2]);
  }

  INLINED void take(const T* x) {
    early = Eight{x[0], x[1], x[2], x[3], x[4], x[5], 0, 0};
    late = Eight{0, 0, x[0], x[1], x[2], x[3], x[4], x[5]};
  }

  INLINED void subtract_transposed(const T* block, T* y) const {
    Eight parts[6];
#pragma GCC unroll 6
    for (int j = 0; j < 6; ++j) parts[j] = *(const Eight*)(block + (j < 5 ? 6 * j : 28)) * (j < 5 ? early : late);
    fold(parts[0], parts[1]), fold(parts[2], parts[3]), fold(parts[4], parts[5]);
    fold(parts[0], parts[2]), fold(parts[4], parts[4]);
    const Eight &a = parts[0], &b = parts[4];
    *(Four*)y -= Four{a[0], a[1], a[2], a[3]} + Four{a[4], a[5], a[6], a[7]};
    y[4] -= b[0] + b[4], y[5] -= b[1] + b[5];
  }

  // Adds up neighbouring lanes, in the order in which a processor does that fastest.
  INLINED static void fold(Eight& a, const Eight& b) {
    a = Eight{a[0], a[2], b[0], b[2], a[4], a[6], b[4], b[6]} + Eight{a[1], a[3], b[1], b[3], a[5], a[7], b[5], b[7]};
  }
};

template <typename T, int M>
void sweep_run(const Rows rows, int64_t run, T* x, T* residual) {
  const T* blocks = (const T*)rows.blocks;
  for (int64_t row = rows.cuts[run]; row < rows.cuts[run + 1]; ++row) {
    const int64_t own = (rows.first + row) * M, start = rows.starts[row], stop = rows.starts[row + 1];
    Products<T, M> taken, change, moved;
    for (int64_t e = start; e < stop; ++e) taken.add(blocks + e * M * M, x + int64_t(rows.columns[e]) * M);
    taken.add_to(residual + own, -1);
    if (rows.inverses) {
      change.add((const T*)rows.inverses + row * M * M, residual + own);
      change.add_to(x + own, 1);
    }
    moved.take(x + own);
    for (int64_t e = start; e < stop; ++e)
      moved.subtract_transposed(blocks + e * M * M, residual + int64_t(rows.columns[e]) * M);
  }
}

// Only neighbouring runs reach the same nodes, so the even and the odd ones take turns.
template <typename T>
void sweep(const Rows& rows, void* x, void* residual) {
  const auto body = rows.width == 6 ? sweep_run<T, 6> : sweep_run<T, 3>;
  if (rows.runs == 1) return body(rows, 0, (T*)x, (T*)residual);
#pragma omp parallel num_threads(rows.threads)
  for (int turn = 0; turn < 2; ++turn) {
#pragma omp for schedule(dynamic)
    for (int64_t run = turn; run < rows.runs; run += 2) body(rows, run, (T*)x, (T*)residual);
  }
}

}  // namespace

extern "C" void sparse_sweep(const Rows* const* steps, int64_t count, void* x, void* residual) {
  for (int64_t step = 0; step < count; ++step)
    (steps[step]->item_bytes == 4 ? sweep<float> : sweep<double>)(*steps[step], x, residual);
}
