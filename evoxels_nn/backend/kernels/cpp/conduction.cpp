// Steady conduction, with each stencil in one pass. properties/ states the same in torch,
// and conduction.py calls this file.
//
// Arrays are (problems, n0, n1, n2). Sums are taken per block of rows, so that they do not depend on
// how the blocks were shared among threads, and returned as one mean per problem.

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <limits>
#include <numeric>
#include <vector>

#include "vectors.h"

// From lines.cpp.
struct Axis;
extern "C" void transform_axes(void* in, void* out, int64_t item_bytes, int64_t values,
                               const Axis* axes, int64_t count, int64_t threads);

namespace {

struct Box {
  int64_t n[3];
  int64_t ghost[3];     // 0 if periodic; else the sign of w's image: 1 if closed, -1 if held at zero
  double inverse_h[3];  // 0 for an axis that the image lacks
  int64_t first_axis;   // of the image: channel c has its applied slope along first_axis + c
  int64_t samples, channels, item_bytes, threads;
  int64_t blocks;  // into which each problem's work is split

  int64_t rows() const { return n[0] * n[1]; }
  int64_t cells() const { return rows() * n[2]; }
};

// Which row of which problem.
struct Place {
  int64_t problem, at[2];

  Place in(int64_t other) const { return {other, {at[0], at[1]}}; }
  int64_t start(const Box& box) const {
    return ((problem * box.n[0] + at[0]) * box.n[1] + at[1]) * box.n[2];
  }
};

// Runs along rows, and sums what it is given in double precision.
template <typename T>
struct Sweep {
  static constexpr int kLanes = kVectorBytes / sizeof(T);
  typedef T Vector __attribute__((vector_size(kVectorBytes)));
  double sums[kLanes] = {};
  Vector lane;

  Sweep() {
    for (int i = 0; i < kLanes; ++i) lane[i] = i;
  }

  // Adds up body(zero, x), where the type of zero is a vector or, on short rows, a number.
  // The last vector overlaps its neighbour, so a body must not read what it writes.
  template <typename Body>
  INLINED void along(int64_t n, Body body) {
    if (n < kLanes) {
      for (int64_t x = 0; x < n; ++x) sums[0] += body(T{}, x);
      return;
    }
    Vector sum = {};
    int64_t x = 0;
    for (; x + kLanes <= n; x += kLanes) sum += body(Vector{}, x);
    if (x < n) {
      const Vector last = body(Vector{}, n - kLanes);
      sum += lane >= T(x + kLanes - n) ? last : Vector{};
    }
    T parts[kLanes];
    store(parts, sum);
    for (int i = 0; i < kLanes; ++i) sums[i] += parts[i];
  }

  double total() const { return std::accumulate(sums, sums + kLanes, 0.0); }
};

// One row of an array, and the rows across its six faces. Face 2·axis is the low one.
template <typename T>
struct Row {
  const T *own, *across[6];
  T sign[6];

  // padded has room for n2 + 2 values.
  INLINED void point_at(const Box& box, const T* array, Place place, T* padded) {
    const int64_t n = box.n[2], *at = place.at, stride[2] = {box.n[1] * n, n};
    own = array + place.start(box);
#pragma GCC unroll 4
    for (int face = 0; face < 4; ++face) {
      const int axis = face / 2, step = face % 2 ? 1 : -1;
      const bool outside = at[axis] + step < 0 || at[axis] + step >= box.n[axis];
      const bool wall = outside && box.ghost[axis];
      const int64_t cells = wall ? 0 : outside ? step * (1 - box.n[axis]) : step;
      across[face] = own + cells * stride[axis];
      sign[face] = wall ? box.ghost[axis] : 1;
    }
    std::memcpy(padded + 1, own, n * sizeof(T));
    padded[0] = own[box.ghost[2] ? 0 : n - 1];
    padded[n + 1] = own[box.ghost[2] ? n - 1 : 0];
    across[4] = padded, across[5] = padded + 2;
    sign[4] = sign[5] = 1;
  }
};

// A row of the disturbance w, with the applied slope that belongs to its channel.
template <typename T>
struct Potential : Row<T> {
  T inverse_h[6], applied[6];

  // A channel of -1 has no applied slope.
  INLINED void point_at(const Box& box, const T* w, Place place, T* padded, int64_t channel) {
    Row<T>::point_at(box, w, place, padded);
    if (box.ghost[2] < 0) padded[0] *= -1, padded[box.n[2] + 1] *= -1;
    const int64_t axis = channel < 0 ? -1 : box.first_axis + channel;
#pragma GCC unroll 6
    for (int face = 0; face < 6; ++face) {
      inverse_h[face] = box.inverse_h[face / 2];
      applied[face] = face / 2 != axis ? 0 : face % 2 ? 1 : -1;
    }
  }

  template <typename V>
  INLINED V outward_slope(int face, int64_t x) const {
    const V jump = this->sign[face] * load<V>(this->across[face] + x) - load<V>(this->own + x);
    return jump * inverse_h[face] + applied[face];
  }
};

// b / (a + b), and 0 if both are.
template <typename V>
inline V share(V a, V b) {
  const V sum = a + b;
  return b / (sum == 0 ? sum + 1 : sum);
}

// Runs body(problem, first, stop, scratch, sweep) on each block of `count` items per problem.
template <typename T, typename Body>
void for_blocks(const Box& box, int64_t problems, int64_t count, int64_t room, double* means, Body body) {
  std::vector<double> sums(problems * box.blocks);
#pragma omp parallel num_threads(box.threads) if (problems * box.cells() > 16384)
  {
    std::vector<T> scratch(room);
#pragma omp for schedule(static)
    for (int64_t job = 0; job < problems * box.blocks; ++job) {
      const int64_t block = job % box.blocks;
      Sweep<T> sweep;
      body(job / box.blocks, count * block / box.blocks, count * (block + 1) / box.blocks,
           scratch.data(), sweep);
      sums[job] = sweep.total();
    }
  }
  for (int64_t problem = 0; means && problem < problems; ++problem) {
    const double* first = &sums[problem * box.blocks];
    means[problem] = std::accumulate(first, first + box.blocks, 0.0) / box.cells();
  }
}

// Runs body(place, scratch, sweep) on every row, with scratch for `padded` rows.
template <typename T, typename Body>
void for_rows(const Box& box, int64_t problems, int padded, double* means, Body body) {
  const auto rows = [&](int64_t problem, int64_t first, int64_t stop, T* scratch, Sweep<T>& sweep) {
    Place place{problem, {first / box.n[1], first % box.n[1]}};
    for (; first < stop; ++first) {
      body(place, scratch, sweep);
      if (++place.at[1] == box.n[1]) place.at[1] = 0, ++place.at[0];
    }
  };
  for_blocks<T>(box, problems, box.rows(), padded * (box.n[2] + 2), means, rows);
}

template <typename T, bool kMask>
void inflow(const Box& box, const T* d, const T* w, bool driven, T* out, double* means) {
  const int64_t n = box.n[2], problems = box.samples * box.channels;
  for_rows<T>(box, problems, 2, means, [&](Place place, T* scratch, Sweep<T>& sweep) {
    Row<T> k;
    Potential<T> u;
    k.point_at(box, d, place, scratch);
    u.point_at(box, w, place, scratch + n + 2, driven ? place.problem % box.channels : -1);
    T* const target = out + place.start(box);
    sweep.along(n, [&](auto zero, int64_t x) INLINED {
      using V = decltype(zero);
      const V here = load<V>(k.own + x);
      V net = zero, heat = zero;
#pragma GCC unroll 6
      for (int face = 0; face < 6; ++face) {
        const V there = load<V>(k.across[face] + x), slope = u.template outward_slope<V>(face, x);
        const V flux = (kMask ? there : 2 * share(here, there)) * slope;  // per unit of `here`
        net += flux * u.inverse_h[face];
        heat += flux * slope;
      }
      store(target + x, here * net);
      return here * heat * T(0.5);  // each face has two cells
    });
  });
}

template <typename T>
void cross_dissipation(const Box& box, const T* d, const T* w, int64_t i, int64_t j, double* means) {
  const int64_t n = box.n[2];
  for_rows<T>(box, box.samples, 3, means, [&](Place place, T* scratch, Sweep<T>& sweep) {
    const int64_t first = place.problem * box.channels;
    Row<T> k;
    Potential<T> u, v;
    const T* other = d + place.in(first + j).start(box);
    k.point_at(box, d, place.in(first + i), scratch);
    u.point_at(box, w, place.in(first + i), scratch + n + 2, i);
    v.point_at(box, w, place.in(first + j), scratch + 2 * (n + 2), j);
    sweep.along(n, [&](auto zero, int64_t x) INLINED {
      using V = decltype(zero);
      const V here = load<V>(k.own + x);
      V heat = zero;
      for (int face = 0; face < 6; ++face)
        heat += share(here, load<V>(k.across[face] + x)) * u.template outward_slope<V>(face, x) *
                v.template outward_slope<V>(face, x);
      return load<V>(other + x) > 0 ? here * heat : zero;
    });
  });
}

template <typename T>
void sensitivity(const Box& box, const T* d, const T* w, const T* given, const T* weights, T* out) {
  const int64_t n = box.n[2], channels = box.channels;
  for_rows<T>(box, box.samples, 7, nullptr, [&](Place place, T* scratch, Sweep<T>& sweep) {
    Row<T> whole, k[3];
    Potential<T> u[3];
    whole.point_at(box, given, place, scratch);
    for (int64_t c = 0; c < channels; ++c) {
      const Place its = place.in(place.problem * channels + c);
      k[c].point_at(box, d, its, scratch + (2 * c + 1) * (n + 2));
      u[c].point_at(box, w, its, scratch + (2 * c + 2) * (n + 2), c);
    }
    const T* weight = weights + place.problem * channels * channels;
    T* const target = out + place.start(box);
    sweep.along(n, [&](auto zero, int64_t x) INLINED {
      using V = decltype(zero);
      V total = zero, slope[3], lift[3];
      for (int64_t c = 0; c < channels; ++c) {  // a void would take the mean of its neighbours
        V pull = zero, links = zero;
        for (int face = 0; face < 6; ++face) {
          const V link = load<V>(k[c].across[face] + x) > 0 ? zero + u[c].inverse_h[face] : zero;
          pull += link * u[c].template outward_slope<V>(face, x);
          links += link * link;
        }
        lift[c] = load<V>(k[c].own + x) > 0 ? zero : pull / (links > 0 ? links : zero + 1);
      }
      for (int face = 0; face < 6; ++face) {
        V form = zero;
        for (int64_t c = 0; c < channels; ++c) {
          const V carried = load<V>(k[c].own + x) + load<V>(k[c].across[face] + x);
          slope[c] = u[c].template outward_slope<V>(face, x) - lift[c] * u[c].inverse_h[face];
          slope[c] = carried > 0 ? slope[c] : zero;
        }
        for (int64_t i = 0; i < channels; ++i)
          for (int64_t j = 0; j < channels; ++j)
            form += weight[i * channels + j] * slope[i] * slope[j];
        const V part = share(load<V>(whole.own + x), load<V>(whole.across[face] + x));
        total += 2 * part * part * form;
      }
      store(target + x, total);
      return zero;
    });
  });
}

template <typename T>
void divide_by_k2(const Box& box, T* spectrum, const T* k0, const T* k1, const T* k2, double* means) {
  const int64_t n = box.n[2], problems = box.samples * box.channels;
  for_rows<T>(box, problems, 1, means, [&](Place place, T* before, Sweep<T>& sweep) {
    const T outer = k0[place.at[0]] + k1[place.at[1]];
    T* const values = spectrum + place.start(box);
    std::memcpy(before, values, n * sizeof(T));
    sweep.along(n, [&](auto zero, int64_t x) INLINED {
      using V = decltype(zero);
      const V value = load<V>(before + x), k = outer + load<V>(k2 + x);
      const V quotient = value / (k == 0 ? k + std::numeric_limits<T>::infinity() : k);
      store(values + x, quotient);
      return value * quotient;
    });
  });
}

// Solves (k² − ∂²) z = r in place along the image's first axis, with z = 0 at both ends, by
// elimination. A pivot is 1/h² plus an excess, which is a sum of positive terms and so stays exact.
template <typename T>
void solve_between_ends(const Box& box, T* values, const T* k2, double* means) {
  constexpr int64_t kWidth = 128;  // lines at a time, so that the way back finds them in cache
  const int64_t n = box.n[box.first_axis], lines = box.cells() / n;
  const T a = box.inverse_h[box.first_axis] * box.inverse_h[box.first_axis];
  const auto solve = [&](int64_t problem, int64_t first, int64_t stop, T* scratch, Sweep<T>& sweep) {
    // Per cell: its share in the next, what is left of it, and what it hands on. Row −1 is the wall.
    const auto row = [=](int64_t i) { return scratch + (i + 1) * 3 * kWidth; };
    for (; first < stop; first += kWidth) {
      const int64_t width = std::min(kWidth, stop - first);
      T* const z = values + problem * n * lines + first;
      std::fill_n(row(-1) + kWidth, kWidth, T(0));
      std::fill_n(row(-1) + 2 * kWidth, kWidth, 2 * a);
      for (int64_t i = 0; i < n; ++i) {
        T *const now = row(i), *const before = row(i - 1);
        const T onward = i == n - 1 ? 2 * a : a;
        sweep.along(width, [&](auto zero, int64_t x) INLINED {
          using V = decltype(zero);
          const V excess = load<V>(k2 + first + x) + load<V>(before + 2 * kWidth + x);
          const V rest = load<V>(z + i * lines + x) + a * load<V>(before + kWidth + x);
          const V inverse = 1 / (onward + excess);
          store(now + x, a * inverse);
          store(now + kWidth + x, rest * inverse);
          store(now + 2 * kWidth + x, a * inverse * excess);
          return rest * rest * inverse;
        });
      }
      std::copy_n(row(n - 1) + kWidth, width, z + (n - 1) * lines);
      for (int64_t i = n - 2; i >= 0; --i) {
        sweep.along(width, [&](auto zero, int64_t x) INLINED {
          using V = decltype(zero);
          const V later = load<V>(z + (i + 1) * lines + x);
          store(z + i * lines + x, load<V>(row(i) + kWidth + x) + load<V>(row(i) + x) * later);
          return zero;
        });
      }
    }
  };
  for_blocks<T>(box, box.samples * box.channels, lines, (n + 1) * 3 * kWidth, means, solve);
}

// The solve for D = 1.
struct Preconditioner {
  const Axis *forward, *inverse;
  int64_t count;  // of transformed axes
  const void* k2[3];  // per axis; or first their sum, if the image's first axis is not transformed
};

// One iteration of conjugate gradients, as `iterate` in solvers/cg.py.
template <typename T>
void iterate(const Box& box, const Preconditioner& m, const T* d, bool is_mask, T* w, T* residual,
             T* direction, T* work, const double* last, const double* floor, double* size,
             double* length) {
  const int64_t problems = box.samples * box.channels, cells = box.cells();
  transform_axes(residual, work, sizeof(T), problems * cells, m.forward, m.count, box.threads);
  if (m.count < 3 - box.first_axis) solve_between_ends(box, work, (const T*)m.k2[0], size);
  else divide_by_k2(box, work, (const T*)m.k2[0], (const T*)m.k2[1], (const T*)m.k2[2], size);
  transform_axes(work, work, sizeof(T), problems * cells, m.inverse, m.count, box.threads);

  for_blocks<T>(box, problems, cells, 0, nullptr, [=](int64_t p, int64_t first, int64_t stop, auto&&...) {
    const T memory = last[p] > floor[p] ? size[p] / last[p] : 0;
#pragma omp simd
    for (int64_t i = p * cells + first; i < p * cells + stop; ++i)
      direction[i] = work[i] + memory * direction[i];
  });

  std::vector<double> curvature(problems);
  (is_mask ? inflow<T, true> : inflow<T, false>)(box, d, direction, false, work, curvature.data());
  for (int64_t p = 0; p < problems; ++p) {
    const bool active = last[p] > floor[p];
    length[p] = active && curvature[p] != 0 ? size[p] / curvature[p] : 0;
    if (!active) size[p] = -std::numeric_limits<double>::infinity();
  }

  for_blocks<T>(box, problems, cells, 0, nullptr, [=](int64_t p, int64_t first, int64_t stop, auto&&...) {
    const T step = length[p];
#pragma omp simd
    for (int64_t i = p * cells + first; i < p * cells + stop; ++i) {
      w[i] += step * direction[i];
      residual[i] += step * work[i];
    }
  });
}

template <typename Body>
void in_precision(const Box& box, Body body) { box.item_bytes == 4 ? body(0.0f) : body(0.0); }

}  // namespace

extern "C" {

void conduction_inflow(const Box* box, void* d, void* w, int64_t is_mask, int64_t driven, void* out,
                       double* means) {
  in_precision(*box, [&](auto zero) {
    using T = decltype(zero);
    (is_mask ? inflow<T, true> : inflow<T, false>)(*box, (T*)d, (T*)w, driven, (T*)out, means);
  });
}

void conduction_cross(const Box* box, void* d, void* w, int64_t i, int64_t j, double* means) {
  in_precision(*box, [&](auto zero) {
    using T = decltype(zero);
    cross_dissipation(*box, (T*)d, (T*)w, i, j, means);
  });
}

void conduction_sensitivity(const Box* box, void* d, void* w, void* given, void* weights, void* out) {
  in_precision(*box, [&](auto zero) {
    using T = decltype(zero);
    sensitivity(*box, (T*)d, (T*)w, (T*)given, (T*)weights, (T*)out);
  });
}

void conduction_iterate(const Box* box, const Preconditioner* m, void* d, int64_t is_mask, void* w,
                        void* residual, void* direction, void* work, const double* last,
                        const double* floor, double* size, double* length) {
  in_precision(*box, [&](auto zero) {
    using T = decltype(zero);
    iterate(*box, *m, (T*)d, is_mask, (T*)w, (T*)residual, (T*)direction, (T*)work, last, floor, size,
            length);
  });
}
}
