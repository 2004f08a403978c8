// Multiplies every line along one axis of an array by a factorised matrix.
// Lines go through all factors as a panel that stays in cache, one line per SIMD lane.
// factorise.py supplies the factors, and native.py calls this file.

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <utility>
#include <vector>

#include "vectors.h"

constexpr int kTileRows = kVectorBytes == 64 ? 8 : 4;

// Fetches rows that will be needed next, a few at a time, so that memory and arithmetic overlap.
struct Lookahead {
  const char *in, *out;
  int64_t rows, row_bytes, stride, outputs_per_row, credit = 0;

  void advance(int outputs) {
    for (credit += outputs; credit > 0 && rows > 0; credit -= outputs_per_row) {
      for (int64_t byte = 0; byte < row_bytes; byte += 64) {
        __builtin_prefetch(in + byte, 0, 2);
        if (out != in) __builtin_prefetch(out + byte, 1, 2);
      }
      --rows, in += stride, out += stride;
    }
  }
};

template <typename T>
struct Kernel {
  typedef T Vector __attribute__((vector_size(kVectorBytes)));
  static constexpr int kLanes = kVectorBytes / sizeof(T);
  static constexpr int kLines = 2 * kLanes;  // per panel
  static constexpr int kPanels = 4;          // prefetched together, to read longer runs of memory
  struct Row { Vector half[2]; };            // one position along the axis, for a panel's lines

  // The rows of a panel, in a buffer or in the array itself.
  struct Panel {
    T* data;
    int64_t stride;
    T* operator[](int64_t row) const { return data + row * stride; }
  };

  // R outputs of one block, summed in registers.
  template <int R>
  static inline void tile(Panel source, Panel target, const int32_t* inputs, int columns,
                          const int32_t* outputs, const T* weights, int stride) {
    Vector a[R] = {}, b[R] = {};
    for (int column = 0; column < columns; ++column, weights += stride) {
      Vector x, y;
      std::memcpy(&x, source[inputs[column]], kVectorBytes);
      std::memcpy(&y, source[inputs[column]] + kLanes, kVectorBytes);
#pragma GCC unroll 8
      for (int r = 0; r < R; ++r) {
        a[r] += weights[r] * x;
        b[r] += weights[r] * y;
      }
    }
#pragma GCC unroll 8
    for (int r = 0; r < R; ++r) {
      T* row = target[outputs[r]];
      const Vector x = a[r], y = b[r];
      std::memcpy(row, &x, kVectorBytes);
      std::memcpy(row + kLanes, &y, kVectorBytes);
    }
  }

  // plan: stages, then per stage: blocks, then per block: rows, columns, outputs, inputs.
  // The stages pass their results through a and b, a first.
  static void multiply(Panel source, Panel result, Panel a, Panel b, const int32_t* plan,
                       const T* weights, Lookahead& next) {
    for (int stages = *plan++; stages > 0; --stages, source = a, std::swap(a, b)) {
      const Panel target = stages == 1 ? result : a;
      for (int blocks = *plan++; blocks > 0; --blocks) {
        const int rows = plan[0], columns = plan[1];
        const int32_t *outputs = plan + 2, *inputs = outputs + rows;
        next.advance(rows % kTileRows);
        int r = 0;
        for (; r + kTileRows <= rows; r += kTileRows) {
          next.advance(kTileRows);
          tile<kTileRows>(source, target, inputs, columns, outputs + r, weights + r, rows);
        }
        for (; r + 4 <= rows; r += 4)
          tile<4>(source, target, inputs, columns, outputs + r, weights + r, rows);
        for (; r + 2 <= rows; r += 2)
          tile<2>(source, target, inputs, columns, outputs + r, weights + r, rows);
        if (r < rows) tile<1>(source, target, inputs, columns, outputs + r, weights + r, rows);
        plan = inputs + columns;
        weights += rows * columns;
      }
    }
  }

  template <int Start, std::size_t... I>
  static inline Vector interleave(Vector a, Vector b, std::index_sequence<I...>) {
#if defined(__clang__)
    return __builtin_shufflevector(a, b, (Start + I / 2 + I % 2 * kLanes)...);
#else
    return __builtin_shuffle(a, b, decltype(a < b){(Start + I / 2 + I % 2 * kLanes)...});
#endif
  }

  static inline void transpose_square(const T* from, int64_t from_stride, T* to, int64_t to_stride) {
    constexpr auto lanes = std::make_index_sequence<kLanes>();
    Vector v[kLanes], next[kLanes];
#pragma GCC unroll 16
    for (int i = 0; i < kLanes; ++i) std::memcpy(&v[i], from + i * from_stride, kVectorBytes);
#pragma GCC unroll 4
    for (int round = 1; round < kLanes; round *= 2) {
#pragma GCC unroll 8
      for (int i = 0; i < kLanes / 2; ++i) {
        next[2 * i] = interleave<0>(v[i], v[i + kLanes / 2], lanes);
        next[2 * i + 1] = interleave<kLanes / 2>(v[i], v[i + kLanes / 2], lanes);
      }
#pragma GCC unroll 16
      for (int i = 0; i < kLanes; ++i) v[i] = next[i];
    }
#pragma GCC unroll 16
    for (int i = 0; i < kLanes; ++i) std::memcpy(to + i * to_stride, &v[i], kVectorBytes);
  }

  static void transpose(const T* from, int64_t from_stride, T* to, int64_t to_stride, int64_t rows,
                        int64_t columns) {
    const bool small = rows < kLanes || columns < kLanes;
    const int64_t step = small ? 1 : kLanes;
    for (int64_t row = 0; row < rows; row += step) {
      for (int64_t column = 0; column < columns; column += step) {
        // The last square overlaps its neighbour instead of running over the edge.
        const int64_t i = std::min(row, rows - step), j = std::min(column, columns - step);
        if (small) to[j * to_stride + i] = from[i * from_stride + j];
        else transpose_square(from + i * from_stride + j, from_stride, to + j * to_stride + i, to_stride);
      }
    }
  }

  static void copy(Panel from, Panel to, int64_t rows, int64_t lines) {
    for (int64_t i = 0; i < rows; ++i) std::memcpy(to[i], from[i], lines * sizeof(T));
  }

  // in and out are (outer, n, inner), and may be the same array.
  // height is the longest vector that any stage reads or writes.
  static void run(T* in, T* out, int64_t outer, int64_t n, int64_t inner, const int32_t* plan,
                  const T* weights, int64_t height, int threads) {
    const int64_t width = kPanels * kLines, groups = (inner + width - 1) / width;
    constexpr int64_t kRow = sizeof(Row);
    const int stages = plan[0];
    const auto start_of = [=](int64_t job) {
      return job / groups * n * inner + job % groups * width;
    };
#pragma omp parallel num_threads(threads) if (outer * n * inner > 16384)
    {
      std::vector<Row> memory(2 * height);
      const Panel a{(T*)memory.data(), kLines}, b{a[height], kLines};
      const Panel last = stages % 2 ? a : b;  // the buffer that the last stage does not read
      if (inner == 1) {
#pragma omp for schedule(static)
        for (int64_t first = 0; first < outer; first += kLines) {
          const int64_t lines = std::min<int64_t>(kLines, outer - first);
          transpose(in + first * n, n, b.data, kLines, lines, n);
          const int64_t later = std::min(first + kLines, outer - lines) * n;
          Lookahead next{(char*)(in + later), (char*)(out + later), n, kRow, kRow, stages};
          multiply(b, last, a, b, plan, weights, next);
          transpose(last.data, kLines, out + first * n, n, n, lines);
        }
      } else {
#pragma omp for schedule(static)
        for (int64_t job = 0; job < outer * groups; ++job) {
          const int64_t first = job % groups * width, lines = std::min(width, inner - first);
          const int64_t start = start_of(job);
          const int64_t later = start_of(std::min(job + 1, outer * groups - 1));
          const int64_t count = (lines + kLines - 1) / kLines, stride = inner * sizeof(T);
          Lookahead next{(char*)(in + later), (char*)(out + later), n, count * kRow, stride,
                         count * stages};
          for (int64_t line = 0; line < lines; line += kLines) {
            const Panel from{in + start + line, inner}, to{out + start + line, inner};
            const int64_t some = std::min<int64_t>(kLines, lines - line);
            if (some == kLines && stages > 1) {
              multiply(from, to, a, b, plan, weights, next);
            } else {  // a lone stage would overwrite its input, and a short row its neighbours
              copy(from, b, n, some);
              multiply(b, last, a, b, plan, weights, next);
              copy(last, to, n, some);
            }
          }
        }
      }
    }
  }
};

// What native.py knows of one axis. The last may have no plan, and then stays as it is.
struct Axis {
  int64_t n, height;
  const int32_t* plan;
  const void* weights;
};

constexpr int64_t kSlabBytes = 1 << 18;

// Transforms the trailing `count` axes of an array of `values`; axes[0] is the last.
template <typename T>
void transform(T* in, T* out, int64_t values, const Axis* axes, int64_t count, int threads) {
  const auto along = [=](const Axis& axis, int64_t inner, T* from, T* to, int64_t some, int team) {
    Kernel<T>::run(from, to, some / (axis.n * inner), axis.n, inner, axis.plan,
                   (const T*)axis.weights, axis.height, team);
  };
  // The last two axes go slab by slab, so that the second finds its data still in cache.
  const int64_t plane = axes[0].n * (count > 1 ? axes[1].n : 1), planes = values / plane;
  const int64_t slab = std::max<int64_t>(kSlabBytes / (plane * sizeof(T)), 1);
  const auto last_two = [=](int64_t first, int64_t stop, int team) {
    for (; first < stop; first += slab) {
      const int64_t start = first * plane, some = std::min(slab, stop - first) * plane;
      along(axes[0], 1, in + start, out + start, some, team);
      along(axes[1], axes[0].n, out + start, out + start, some, team);
    }
  };
  if (!axes[0].plan) {
    along(axes[1], axes[0].n, in, out, values, threads);
  } else if (count == 1) {
    along(axes[0], 1, in, out, values, threads);
  } else if (planes < 8 * threads || values <= 16384) {  // too few to deal out evenly
    last_two(0, planes, threads);
  } else {
#pragma omp parallel for num_threads(threads) schedule(static)
    for (int part = 0; part < threads; ++part)
      last_two(planes * part / threads, planes * (part + 1) / threads, 1);
  }
  if (count > 2) along(axes[2], plane, out, out, values, threads);
}

extern "C" void transform_axes(void* in, void* out, int64_t item_bytes, int64_t values,
                               const Axis* axes, int64_t count, int64_t threads) {
  if (item_bytes == 4) transform((float*)in, (float*)out, values, axes, count, threads);
  else transform((double*)in, (double*)out, values, axes, count, threads);
}
