// Multiplies every line along one axis of an array by a factorised matrix.
// Lines are gathered into a panel that stays in cache, one line per SIMD lane.
// factorise.py supplies the factors, and native.py builds and calls this file.

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <utility>
#include <vector>

#if defined(__AVX512F__)
constexpr int kVectorBytes = 64, kTileRows = 8;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32, kTileRows = 4;
#else
constexpr int kVectorBytes = 16, kTileRows = 4;
#endif

// Fetches rows that will be needed next, a few at a time, so that memory and arithmetic overlap.
struct Lookahead {
  const char *in, *out;
  int64_t rows, row_bytes, stride, rows_per_call;

  void advance() {
    for (int64_t i = 0; i < rows_per_call && rows > 0; ++i, --rows, in += stride, out += stride) {
      for (int64_t byte = 0; byte < row_bytes; byte += 64) {
        __builtin_prefetch(in + byte, 0, 2);
        if (out != in) __builtin_prefetch(out + byte, 1, 2);
      }
    }
  }
};

template <typename T>
struct Kernel {
  typedef T Vector __attribute__((vector_size(kVectorBytes)));
  static constexpr int kLanes = kVectorBytes / sizeof(T);
  static constexpr int kLines = 2 * kLanes;  // per panel
  static constexpr int kPanels = 4;          // gathered together, to read longer runs of memory
  struct Row { Vector half[2]; };            // one position along the axis, for a panel's lines

  // R outputs of one block, summed in registers.
  template <int R>
  static inline void tile(const Row* source, Row* target, const int32_t* inputs, int columns,
                          const int32_t* outputs, const T* weights, int stride) {
    Vector a[R] = {}, b[R] = {};
    for (int column = 0; column < columns; ++column, weights += stride) {
      const Row& row = source[inputs[column]];
#pragma GCC unroll 8
      for (int r = 0; r < R; ++r) {
        a[r] += weights[r] * row.half[0];
        b[r] += weights[r] * row.half[1];
      }
    }
#pragma GCC unroll 8
    for (int r = 0; r < R; ++r) target[outputs[r]] = Row{{a[r], b[r]}};
  }

  // plan: stages, then per stage: blocks, then per block: rows, columns, outputs, inputs.
  static void multiply(Row* panel, Row* scratch, int64_t n, const int32_t* plan, const T* weights,
                       Lookahead& next) {
    Row *source = panel, *target = scratch;
    for (int stages = *plan++; stages > 0; --stages, std::swap(source, target)) {
      for (int blocks = *plan++; blocks > 0; --blocks) {
        const int rows = plan[0], columns = plan[1];
        const int32_t *outputs = plan + 2, *inputs = outputs + rows;
        int r = 0;
        for (; r + kTileRows <= rows; r += kTileRows) {
          next.advance();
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
    if (source != panel) std::copy(source, source + n, panel);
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

  template <bool Gather>
  static void move_strided(T* data, int64_t stride, int64_t lines, int64_t n, Row* panels, int64_t height) {
    for (int64_t i = 0; i < n; ++i) {
      for (int64_t line = 0; line < lines; line += kLines) {
        void *array = data + i * stride + line, *row = panels + line / kLines * height + i;
        void *to = Gather ? row : array, *from = Gather ? array : row;
        if (lines - line >= kLines) std::memcpy(to, from, sizeof(Row));
        else std::memcpy(to, from, (lines - line) * sizeof(T));
      }
    }
  }

  // in and out are (outer, n, inner), and may be the same array.
  // height is the longest vector that any stage reads or writes.
  static void run(T* in, T* out, int64_t outer, int64_t n, int64_t inner, const int32_t* plan,
                  const T* weights, int64_t height, int threads) {
    const int64_t width = kPanels * kLines, groups = (inner + width - 1) / width;
    constexpr int64_t kRow = sizeof(Row);
    const int64_t pace = kTileRows / plan[0];  // rows to prefetch per tile, to last one panel
    const auto start_of = [=](int64_t job) {
      return job / groups * n * inner + job % groups * width;
    };
#pragma omp parallel num_threads(threads) if (outer * n * inner > 16384)
    {
      std::vector<Row> memory((kPanels + 1) * height);
      Row *scratch = memory.data(), *panels = scratch + height;
      if (inner == 1) {
#pragma omp for schedule(static)
        for (int64_t first = 0; first < outer; first += kLines) {
          const int64_t lines = std::min<int64_t>(kLines, outer - first);
          T* panel = reinterpret_cast<T*>(panels);
          transpose(in + first * n, n, panel, kLines, lines, n);
          const int64_t later = std::min(first + kLines, outer - lines) * n;
          Lookahead next{(char*)(in + later), (char*)(out + later), n, kRow, kRow, pace};
          multiply(panels, scratch, n, plan, weights, next);
          transpose(panel, kLines, out + first * n, n, n, lines);
        }
      } else {
#pragma omp for schedule(static)
        for (int64_t job = 0; job < outer * groups; ++job) {
          const int64_t first = job % groups * width, lines = std::min(width, inner - first);
          const int64_t start = start_of(job);
          move_strided<true>(in + start, inner, lines, n, panels, height);
          const int64_t later = start_of(std::min(job + 1, outer * groups - 1));
          const int64_t count = (lines + kLines - 1) / kLines, stride = inner * sizeof(T);
          Lookahead next{(char*)(in + later), (char*)(out + later), n, count * kRow, stride,
                         std::max<int64_t>(pace / count, 1)};
          for (int64_t p = 0; p < count; ++p)
            multiply(panels + p * height, scratch, n, plan, weights, next);
          move_strided<false>(out + start, inner, lines, n, panels, height);
        }
      }
    }
  }
};

extern "C" void multiply_lines(void* in, void* out, int64_t item_bytes, int64_t outer, int64_t n,
                               int64_t inner, const int32_t* plan, const void* weights,
                               int64_t height, int64_t threads) {
  const auto run = [&](auto zero) {
    using T = decltype(zero);
    Kernel<T>::run((T*)in, (T*)out, outer, n, inner, plan, (const T*)weights, height, threads);
  };
  item_bytes == 4 ? run(0.0f) : run(0.0);
}
