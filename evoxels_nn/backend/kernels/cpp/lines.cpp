// Spectral transforms and filters, in as few passes over memory as they allow.
// Lines go through all factors of a transform as a panel that stays in cache. native.py calls this.

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <memory>
#include <vector>

#include "stages.h"
#include "transpose.h"

// What native.py knows of one axis. The last may have no plan, and then stays as it is.
struct Axis {
  int64_t n, height;  // height is the longest vector that any stage reads or writes
  const int32_t* plan;
  const void* weights;
  int64_t is_inverse;
};

// The factor of a filter. Its axes may end after the middle, and are then mirrored there.
struct Factor {
  int64_t channels, per_sample, per_channel, per_first;  // three strides, in values
  int64_t first, second;                                 // the lengths of its first two axes
};

constexpr int64_t kSlabBytes = 1 << 17;  // of planes that stay in cache between two axes
constexpr int64_t kCachedBytes = 1 << 21;  // a smaller array gains nothing from prefetching
constexpr int64_t kLeastShared = 16384;  // values; fewer are not worth a second thread

// Of an array that may be absent.
template <typename T>
T* shifted(T* array, int64_t values) { return array ? array + values : nullptr; }

// Runs work(first, stop) for one even share of `count` items on each thread.
template <typename Work>
void share(int64_t count, int threads, Work work) {
  if (threads == 1) return work(0, count);
#pragma omp parallel for num_threads(threads) schedule(static)
  for (int part = 0; part < threads; ++part) work(count * part / threads, count * (part + 1) / threads);
}

// One thread's buffers, and its ways through an array.
template <typename T>
class Lines {
  using Rows = Panel<T>;
  using Vector = typename Rows::Vector;

 public:
  static constexpr int64_t kLanes = Rows::kLanes, kLines = Rows::kLines;
  static constexpr int64_t kGroup = 4 * kLines;  // fetched together, as longer runs of memory

  static constexpr int64_t kSkew = 9;  // rows between the buffers, or loads would wait for unrelated stores

  Lines(int64_t height, bool looks_ahead)
      : looks_ahead_(looks_ahead), memory_(4 * height + 2 * kSkew), a_{(T*)memory_.data(), kLines},
        b_{a_[height + kSkew], kLines} {}

  // Transforms `count` contiguous lines, and adds `onto` if there is one.
  void along_rows(const Axis& axis, const T* in, T* out, int64_t count, const T* onto) {
    const int64_t n = axis.n, row_bytes = kLines * sizeof(T);
    for (int64_t first = 0; first < count; first += kLines) {
      const int64_t lines = std::min(kLines, count - first), start = first * n;
      const int64_t later = std::min(first + kLines, count - lines) * n;
      Lookahead next{(char*)((onto ? onto : in) + later), (char*)(out + later),
                     looks_ahead_ ? n : 0, row_bytes, row_bytes, axis.plan[0]};
      some_rows(axis, in + start, out + start, lines, shifted(onto, start), next);
    }
  }

  // Transforms the lines from `first` to `stop` of an array (n, inner).
  void along_columns(const Axis& axis, T* in, T* out, int64_t inner, int64_t first, int64_t stop,
                     bool is_cached) {
    panels(axis, in, out, inner, first, stop, 1, !is_cached,
           [&](int64_t, Rows from, Rows to, Lookahead& next) { multiply(axis, from, to, next); });
  }

  // Transforms a plane along its rows and then its columns, and meanwhile fetches the `next` one.
  void plane_forth(const Axis* axes, const T* in, T* out, const T* next_in, T* next_out) {
    Lookahead later_in = fetching(next_in, axes, 0), later_out = fetching(next_out, axes, 1);
    rows_of_plane(axes, in, out, nullptr, later_in);
    columns_of_plane(axes, out, later_out);
  }

  // The reverse, with `onto` added. `out` may lie before `in` and overlap it.
  void plane_back(const Axis* axes, T* in, T* out, const T* onto, const T* next_in) {
    Lookahead added = fetching(onto, axes, 1), later_in = fetching(next_in, axes, 0);
    columns_of_plane(axes, in, added);
    rows_of_plane(axes, in, out, onto, later_in);
  }

  // Transforms those lines, multiplies them by the factor, and transforms them back.
  // `last` is the length of the array's last axis, and `stride` the distance between two rows.
  // The spectrum is also written to `kept`, if there is one.
  void filter_columns(const Axis& axis, const Axis& back, T* in, T* out, int64_t inner,
                      int64_t stride, int64_t last, int64_t first, int64_t stop, const T* factor,
                      const Factor& layout, T* kept) {
    const auto factor_of = [&](int64_t line) {
      return factor + mirrored(line / last, inner / last, layout.second) * last + line % last;
    };
    const auto filter = [&](int64_t line, Rows from, Rows to, Lookahead& next) {
      const int64_t lines = std::min(kLines, stop - line);
      const T *own = factor_of(line), *later = factor_of(std::min(line + kLines, stop - 1));
      const Rows spectrum = after(axis.plan[0]);
      multiply(axis, from, spectrum, next);
      if (kept) copy(spectrum, {kept + line, inner}, axis.n, lines);
      for (int64_t i = 0; i < axis.n; ++i) {
        if (looks_ahead_ && i < layout.first) fetch(later + i * layout.per_first);
        scale(own + mirrored(i, axis.n, layout.first) * layout.per_first, spectrum[i], lines);
      }
      multiply(back, spectrum, to, next);
    };
    panels(axis, in, out, stride, first, stop, 2, true, filter);
  }

 private:
  const bool looks_ahead_;
  std::vector<Vector> memory_;
  const Rows a_, b_;  // only two, so that they fit into the first level of the cache

  void multiply(const Axis& axis, Rows from, Rows to, Lookahead& next) {
    const bool from_a = from.data == a_.data;
    Stages<T>::multiply(from, to, from_a ? b_ : a_, from_a ? a_ : b_, axis.plan, (const T*)axis.weights, next);
  }

  // The buffer in which so many stages end, unless they start from `a_`.
  Rows after(int64_t stages) const { return stages % 2 ? a_ : b_; }

  void some_rows(const Axis& axis, const T* in, T* out, int64_t lines, const T* onto,
                 Lookahead& next) {
    Transpose<T>::matrix(in, axis.n, b_.data, kLines, lines, axis.n);
    const Rows result = after(axis.plan[0]);
    multiply(axis, b_, result, next);
    Transpose<T>::matrix(result.data, kLines, out, axis.n, axis.n, lines, onto);
  }

  // Fetches a whole plane, in the time that another takes along one of its axes.
  static Lookahead fetching(const T* plane, const Axis* axes, int axis) {
    const int64_t pieces = plane ? axes[0].n * axes[1].n / kLines : 0, bytes = kLines * sizeof(T);
    return {(const char*)plane, (const char*)plane, pieces, bytes, bytes, axes[axis].plan[0]};
  }

  void rows_of_plane(const Axis* axes, const T* in, T* out, const T* onto, Lookahead& next) {
    for (int64_t first = 0, count = axes[1].n; first < count; first += kLines) {
      const int64_t start = first * axes[0].n, lines = std::min(kLines, count - first);
      some_rows(axes[0], in + start, out + start, lines, shifted(onto, start), next);
    }
  }

  void columns_of_plane(const Axis* axes, T* plane, Lookahead& next) {
    panels(axes[1], plane, plane, axes[0].n, 0, axes[0].n, 1, false,
           [&](int64_t, Rows from, Rows to, Lookahead&) { multiply(axes[1], from, to, next); });
  }

  // Calls work(line, from, to, next) for each panel. It runs the axis's plan `passes` times.
  template <typename Work>
  void panels(const Axis& axis, T* in, T* out, int64_t inner, int64_t first, int64_t stop,
              int passes, bool fetches, Work work) {
    const int64_t n = axis.n, stages = axis.plan[0];
    for (; first < stop; first += kGroup) {
      const int64_t later = std::min(first + kGroup, stop);
      const int64_t ahead = std::min(kGroup, stop - later) * sizeof(T);
      Lookahead next{(char*)(in + later), (char*)(out + later), looks_ahead_ && fetches ? n : 0,
                     ahead, inner * int64_t(sizeof(T)), kGroup / kLines * stages * passes};
      for (int64_t line = first; line < later; line += kLines) {
        const Rows from{in + line, inner}, to{out + line, inner};
        const int64_t lines = std::min(kLines, stop - line);
        if (lines == kLines && stages > 1) {
          work(line, from, to, next);
        } else {  // a lone stage would overwrite its input, and a short row its neighbours
          copy(from, b_, n, lines);
          work(line, b_, after(stages * passes), next);
          copy(after(stages * passes), to, n, lines);
        }
      }
    }
  }

  static inline INLINED void fetch(const T* row) {
    for (int64_t i = 0; i < kLines; i += 64 / sizeof(T)) __builtin_prefetch(row + i, 0, 2);
  }

  static int64_t mirrored(int64_t index, int64_t n, int64_t kept) {
    return index < kept ? index : n - index;
  }

  static void copy(Rows from, Rows to, int64_t rows, int64_t lines) {
    for (int64_t i = 0; i < rows; ++i) {
      if (lines == kLines) std::memcpy(to[i], from[i], kLines * sizeof(T));  // which needs no call
      else std::memcpy(to[i], from[i], lines * sizeof(T));
    }
  }

  static inline INLINED void scale(const T* factor, T* values, int64_t count) {
    int64_t i = 0;
    for (; i + kLanes <= count; i += kLanes)
      store(values + i, load<Vector>(values + i) * load<Vector>(factor + i));
    for (; i < count; ++i) values[i] *= factor[i];
  }
};

// The passes over an array whose trailing `count` axes are transformed; axes[0] is the last.
template <typename T>
struct Passes {
  const Axis* axes;
  int64_t count, values;
  int threads;
  bool is_large = values * sizeof(T) > kCachedBytes;

  Lines<T> lines() const {
    int64_t height = 0;
    for (int i = 0; i < count; ++i) height = std::max(height, axes[i].height);
    return Lines<T>(height, is_large);
  }

  int team() const { return values > kLeastShared ? threads : 1; }

  void rows(const T* in, T* out, const T* onto) const {
    const int64_t n = axes[0].n, each = Lines<T>::kLines, total = values / n;
    share((total + each - 1) / each, team(), [&](int64_t first, int64_t stop) {
      const int64_t start = first * each * n, some = std::min(stop * each, total) - first * each;
      lines().along_rows(axes[0], in + start, out + start, some, shifted(onto, start));
    });
  }

  // Calls work(lines, block, first, stop) for runs of the lines of each block (n, inner).
  template <typename Work>
  void columns(int64_t n, int64_t inner, Work work) const {
    const int64_t each = Lines<T>::kLines, per_block = (inner + each - 1) / each;
    share(values / (n * inner) * per_block, team(), [&](int64_t first, int64_t stop) {
      Lines<T> own = lines();
      for (int64_t block = first / per_block; block * per_block < stop; ++block) {
        const int64_t from = std::max<int64_t>(first - block * per_block, 0) * each;
        work(own, block, from, std::min((stop - block * per_block) * each, inner));
      }
    });
  }

  void along(int axis, T* in, T* out) const {
    const int64_t n = axes[axis].n, inner = axes[0].n * (axis == 2 ? axes[1].n : 1);
    columns(n, inner, [&](Lines<T>& own, int64_t block, int64_t first, int64_t stop) {
      const int64_t start = block * n * inner;
      own.along_columns(axes[axis], in + start, out + start, inner, first, stop, false);
    });
  }

  // The last two axes, slab by slab, so that the second finds its data still in cache.
  // Where there is something to add, the rows come last.
  void planes(T* in, T* out, const T* onto, bool rows_last) const {
    const int64_t n = axes[0].n, plane = n * axes[1].n, total = values / plane;
    if (total < 8 * team() && team() > 1) {  // too few to deal out evenly
      if (rows_last) along(1, in, out), rows(out, out, onto);
      else rows(in, out, nullptr), along(1, out, out);
      return;
    }
    const int64_t slab = std::max<int64_t>(kSlabBytes / (plane * sizeof(T)), 1);
    share(total, team(), [&](int64_t first, int64_t stop) {
      for (Lines<T> own = lines(); first < stop; first += slab) {
        const int64_t start = first * plane, end = std::min(first + slab, stop) * plane;
        if (!rows_last) own.along_rows(axes[0], in + start, out + start, (end - start) / n, nullptr);
        for (int64_t at = start; at < end; at += plane)
          own.along_columns(axes[1], (rows_last ? in : out) + at, out + at, n, 0, n, !rows_last);
        if (rows_last)
          own.along_rows(axes[0], out + start, out + start, (end - start) / n, shifted(onto, start));
      }
    });
  }

  // The inverse takes the axes in the reverse order, and so rounds exactly as a filter does.
  void transform(T* in, T* out) const {
    if (!axes[0].plan) return along(1, in, out);
    if (count == 1) return rows(in, out, nullptr);
    const bool is_inverse = axes[0].is_inverse;
    if (count == 3 && is_inverse) along(2, in, out), in = out;
    planes(in, out, nullptr, is_inverse);
    if (count == 3 && !is_inverse) along(2, out, out);
  }

  // out = onto + T⁻¹[factor · T[in]], for two or three axes and the fields from `first_field` on.
  void filter(T* in, T* out, const T* onto, const Axis* back, const T* factor, const Factor& layout,
              int64_t first_field, T* kept) const {
    const Passes inverse{back, count, values, threads, is_large};
    const int64_t last = axes[0].n, n = axes[count - 1].n, inner = count == 3 ? last * axes[1].n : last;
    const bool has_rows = axes[0].plan;  // without, there must be nothing to add
    if (has_rows) count == 3 ? planes(in, out, nullptr, false) : rows(in, out, nullptr);
    columns(n, inner, [&](Lines<T>& own, int64_t block, int64_t first, int64_t stop) {
      const int64_t sample = (first_field + block) / layout.channels;
      const int64_t channel = (first_field + block) % layout.channels;
      const int64_t start = block * n * inner;
      own.filter_columns(axes[count - 1], back[count - 1], (has_rows ? out : in) + start,
                         out + start, inner, inner, last, first, stop,
                         factor + sample * layout.per_sample + channel * layout.per_channel, layout,
                         shifted(kept, start));
    });
    if (has_rows) count == 3 ? inverse.planes(out, out, onto, true) : inverse.rows(out, out, onto);
  }

  // `filter` for one large volume. Between the passes its planes lie `gap` values apart, for which
  // `out` has room. At a power of two, all rows of a panel would compete for one set of the cache.
  void filter_apart(const T* in, T* out, const T* onto, const Axis* back, const T* factor,
                    const Factor& layout, int64_t gap, T* kept) const {
    const int64_t n = axes[2].n, plane = axes[0].n * axes[1].n, stride = plane + gap;
    share(n, team(), [&](int64_t first, int64_t stop) {
      for (Lines<T> own = lines(); first < stop; ++first) {
        const bool has_next = first + 1 < stop;
        const T* from = in + first * plane;
        T* to = out + first * stride;
        own.plane_forth(axes, from, to, has_next ? from + plane : nullptr, has_next ? to + stride : nullptr);
      }
    });
    columns(n, plane, [&](Lines<T>& own, int64_t, int64_t first, int64_t stop) {
      own.filter_columns(axes[2], back[2], out, out, plane, stride, axes[0].n, first, stop, factor, layout, kept);
    });
    // The planes now move back together. Each thread first saves those that the next will overwrite.
    std::vector<std::vector<T>> saved(n + 1);
    const auto first_saved = [&](int64_t first, int64_t stop) {
      return stop == n ? n : std::max(first, stop * plane / stride);
    };
    share(n, team(), [&](int64_t first, int64_t stop) {
      if (first < stop) saved[stop].assign(out + first_saved(first, stop) * stride, out + stop * stride);
    });
    share(n, team(), [&](int64_t first, int64_t stop) {
      const int64_t kept = first_saved(first, stop);
      const auto source = [&](int64_t i) {
        return i == stop ? nullptr : i < kept ? out + i * stride : saved[stop].data() + (i - kept) * stride;
      };
      for (Lines<T> own = lines(); first < stop; ++first) {
        const T* added = shifted(onto, first * plane);
        own.plane_back(back, source(first), out + first * plane, added, source(first + 1));
      }
    });
  }
};

// Many small fields go through all three passes a few at a time, and so stay in cache.
template <typename T>
void filter(T* in, T* out, const T* onto, const T* factor, const Factor& layout, int64_t values,
            const Axis* axes, const Axis* back, int64_t count, int threads, int64_t gap, T* kept) {
  const Passes<T> whole{axes, count, values, threads};
  const int64_t field = axes[0].n * axes[1].n * (count == 3 ? axes[2].n : 1), fields = values / field;
  if (gap) {  // each volume spreads into the place of the next, which comes later
    for (int64_t i = 0, start = 0; i < fields; ++i, start += field) {
      const T* own = factor + i / layout.channels * layout.per_sample + i % layout.channels * layout.per_channel;
      const Passes<T> one{axes, count, field, threads};
      one.filter_apart(in + start, out + start, shifted(onto, start), back, own, layout, gap, shifted(kept, start));
    }
    return;
  }
  if (fields % whole.team() && fields < 8 * whole.team())
    return whole.filter(in, out, onto, back, factor, layout, 0, kept);
  const int64_t few = std::max<int64_t>(kSlabBytes / (field * sizeof(T)), 1);
  share(fields, whole.team(), [&](int64_t first, int64_t stop) {
    for (; first < stop; first += few) {
      const Passes<T> part{axes, count, std::min(few, stop - first) * field, 1, whole.is_large};
      const int64_t start = first * field;
      part.filter(in + start, out + start, shifted(onto, start), back, factor, layout, first, shifted(kept, start));
    }
  });
}

extern "C" void transform_axes(void* in, void* out, int64_t item_bytes, int64_t values,
                               const Axis* axes, int64_t count, int64_t threads) {
  if (item_bytes == 4) Passes<float>{axes, count, values, int(threads)}.transform((float*)in, (float*)out);
  else Passes<double>{axes, count, values, int(threads)}.transform((double*)in, (double*)out);
}

// Hartley's spectrum is H(k) = (Re − Im)/√n, and H(n − k) = (Re + Im)/√n.
template <typename T>
void parts_from_hartley(const T* __restrict h, T* __restrict real, T* __restrict imag, int64_t n) {
  const T half = std::sqrt(T(n)) / 2;
  for (int64_t k = 1; k <= n / 2; ++k) {
    real[k] = half * (h[n - k] + h[k]);
    imag[k] = half * (h[n - k] - h[k]);
  }
  real[0] = 2 * half * h[0], imag[0] = 0;
}

template <typename T>
void hartley_from_parts(T* __restrict h, const T* __restrict real, const T* __restrict imag, int64_t n) {
  const T scale = 1 / std::sqrt(T(n));
  for (int64_t k = 1; k <= n / 2; ++k) h[k] = scale * (real[k] - imag[k]);
  for (int64_t k = 1; k <= n / 2; ++k) h[n - k] = scale * (real[k] + imag[k]);
  h[0] = scale * real[0];
  if (n % 2 == 0) h[n / 2] = scale * real[n / 2];
}

// Between lines and their half spectra: the real parts of all lines, and then the imaginary ones.
template <typename T>
void half_spectra(T* lines, T* spectra, int64_t count, const Axis* axis, int threads) {
  const int64_t n = axis->n, kept = n / 2 + 1;
  const int64_t few = std::max<int64_t>(kSlabBytes / (n * sizeof(T)), 1);
  share(count, count * n < kLeastShared ? 1 : threads, [&](int64_t first, int64_t stop) {
    const std::unique_ptr<T[]> hartley(new T[std::min(few, stop - first) * n]);
    for (; first < stop; first += few) {
      const int64_t rows = std::min(few, stop - first);
      const Passes<T> passes{axis, 1, rows * n, 1};
      if (!axis->is_inverse) passes.transform(lines + first * n, hartley.get());
      for (int64_t row = 0; row < rows; ++row) {
        T *h = hartley.get() + row * n, *real = spectra + (first + row) * kept;
        if (axis->is_inverse) hartley_from_parts(h, real, real + count * kept, n);
        else parts_from_hartley(h, real, real + count * kept, n);
      }
      if (axis->is_inverse) passes.transform(hartley.get(), lines + first * n);
    }
  });
}

extern "C" void half_spectra_of(void* lines, void* spectra, int64_t item_bytes, int64_t count,
                                const Axis* axis, int64_t threads) {
  if (item_bytes == 4) half_spectra((float*)lines, (float*)spectra, count, axis, threads);
  else half_spectra((double*)lines, (double*)spectra, count, axis, threads);
}

// What native.py knows of a filter, other than its arrays.
struct Filter {
  int64_t item_bytes, values, count, gap;
  const Axis *axes, *back;
  Factor layout;
};

extern "C" void filter_axes(void* in, void* out, void* onto, void* kept, void* factor, const Filter* f,
                            int64_t threads) {
  if (f->item_bytes == 4)
    filter((float*)in, (float*)out, (float*)onto, (float*)factor, f->layout, f->values, f->axes,
           f->back, f->count, threads, f->gap, (float*)kept);
  else
    filter((double*)in, (double*)out, (double*)onto, (double*)factor, f->layout, f->values, f->axes,
           f->back, f->count, threads, f->gap, (double*)kept);
}

extern "C" int64_t has_threads() {
#ifdef _OPENMP
  return 1;
#else
  return 0;
#endif
}
