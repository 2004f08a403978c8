// The finest level of the multigrid, where many voxels conduct: whole rows, and no matrix.

#pragma once

#include "lattice.h"
#include "vectors.h"

// One row of x with the rows across its faces, and their conductances.
template <typename T, Kind kKind>
class Stencil {
 public:
  static constexpr int kLanes = kVectorBytes / sizeof(T);
  typedef T Vector __attribute__((vector_size(kVectorBytes)));

  // At a vector of voxels: x, −Ax, and the diagonal of A.
  struct Local {
    Vector x, inflow, diagonal;
  };

  explicit Stencil(const Lattice<T>& lattice)
      : lattice_(lattice), n_(lattice.n[2]), scratch_(3 * (n_ + 2)) {
    for (int lane = 0; lane < kLanes; ++lane) lanes_[lane] = lane;
  }

  // Without `x`, it is zero. The row is copied, so it may be written to meanwhile.
  INLINED void point_at(int64_t row, const int64_t* at, const T* x) {
    const int64_t start = row * n_;
    T *const padded_x = scratch_.data(), *const padded_k = padded_x + n_ + 2;
    const T* const zeros = padded_k + n_ + 2;
    const T* const cells = kKind == kLinks ? lattice_.links_of(4) : lattice_.values();
    for (int face = 0; face < 4; ++face) {
      const bool is_end = lattice_.is_end(face, at[face / 2]);
      const bool is_wall = is_end && !lattice_.is_joined(face / 2);
      const int64_t other = start + (is_wall ? 0 : is_end ? lattice_.wrapped(face) : lattice_.step[face]);
      x_[face] = is_wall || !x ? zeros : x + other;
      if (kKind == kLinks) k_[face] = is_wall ? zeros : lattice_.links_of(face) + (face % 2 ? start : other);
      else k_[face] = cells + other;
      scale_[face] = lattice_.coupling[face / 2] * (is_wall ? 2 * lattice_.is_held(face) : 1);
    }
    pad(x ? x + start : zeros, padded_x);
    pad(cells + start, padded_k);
    x_[4] = padded_x, x_[5] = padded_x + 2;
    k_[4] = padded_k, k_[5] = padded_k + (kKind == kLinks ? 1 : 2);
    scale_[4] = scale_[5] = lattice_.coupling[2];
    ground_ = lattice_.ground ? (const T*)lattice_.ground + start : zeros;
  }

  // Adds up body(i, local). The last vector overlaps its neighbour.
  template <typename Body>
  INLINED double along(Body body) const {
    Vector sum = {};
    int64_t i = 0;
    for (; i + kLanes <= n_; i += kLanes) sum += body(i, local(i));
    if (i < n_) {
      const Vector last = body(n_ - kLanes, local(n_ - kLanes));
      sum += lanes_ >= T(i + kLanes - n_) ? last : Vector{};
    }
    double total = 0;
    for (int lane = 0; lane < kLanes; ++lane) total += sum[lane];
    return total;
  }

 private:
  INLINED void pad(const T* row, T* padded) const {
    std::memcpy(padded + 1, row, n_ * sizeof(T));
    padded[0] = lattice_.wraps[2] ? row[n_ - 1] : 0;
    padded[n_ + 1] = lattice_.wraps[2] ? row[0] : 0;
  }

  // Differences come first, so that a stiff inclusion keeps its digits.
  INLINED Local local(int64_t i) const {
    const Vector x = load<Vector>(x_[4] + 1 + i), here = load<Vector>(k_[4] + 1 + i);
    Vector inflow = {}, diagonal = {};
#pragma GCC unroll 6
    for (int face = 0; face < 6; ++face) {
      Vector weight = load<Vector>(k_[face] + i);
      if (kKind == kHarmonic) weight = 2 * weight / (here > 0 ? here + weight : here + 1);
      if (kKind != kLinks) weight *= scale_[face];
      inflow += weight * (load<Vector>(x_[face] + i) - x);
      diagonal += weight;
    }
    if (kKind != kLinks) inflow *= here, diagonal *= here;
    const Vector ground = load<Vector>(ground_ + i);
    return {x, inflow - ground * x, diagonal + ground};
  }

  const Lattice<T>& lattice_;
  const int64_t n_;
  std::vector<T> scratch_;
  const T *x_[6], *k_[6], *ground_;
  T scale_[6];
  Vector lanes_;
};

// The passes of a cycle. Those that take `sums` give one for each row.
template <typename T, Kind kKind>
struct Sweeps {
  using Row = Stencil<T, kKind>;
  using Vector = typename Row::Vector;
  const Lattice<T>& lattice;

  // out = −Ax, with the sums of x·Ax.
  void respond(const T* x, T* out, double* sums) const {
    each_row([&](Row& stencil, int64_t row, const int64_t* at) {
      T* const target = out + row * lattice.n[2];
      stencil.point_at(row, at, x);
      sums[row] = -stencil.along([&](int64_t i, const auto& local) INLINED {
        store(target + i, local.inflow);
        return local.x * local.inflow;
      });
    });
  }

  // Gauss–Seidel on one colour, with the sums of r·x.
  void relax(int colour, bool is_from_zero, bool is_reversed, const T* r, T* x, double* sums) const {
    // The rows on the two sides of an odd seam take turns.
    const int turns = lattice.has_odd_seam(0) || lattice.has_odd_seam(1) ? 2 : 1;
    if (is_from_zero && turns == 2) std::fill_n(x, lattice.size(), 0);
    Vector alternating[2];
    for (int lane = 0; lane < Row::kLanes; ++lane) alternating[1][lane] = 1 - (alternating[0][lane] = 1 - lane % 2);
    for (int turn = 0; turn < turns; ++turn) {
      each_row([&](Row& stencil, int64_t row, const int64_t* at) {
        const bool is_late = lattice.is_at_odd_seam(0, at[0]) != lattice.is_at_odd_seam(1, at[1]);
        if (turns == 2 && is_late != (turn != is_reversed)) return;
        const int64_t start = row * lattice.n[2], shift = colour + at[0] + at[1];
        stencil.point_at(row, at, is_from_zero && turns == 1 ? nullptr : x);
        sums[row] = stencil.along([&](int64_t i, const auto& local) INLINED {
          const Vector source = load<Vector>(r + start + i);
          const Vector moved = local.x + alternating[(shift + i) & 1] * (source + local.inflow) / local.diagonal;
          const Vector result = local.diagonal > 0 ? moved : Vector{};
          store(x + start + i, result);
          return source * result;
        });
      });
    }
  }

  // Adds r − Ax to the aggregates, which lie in blocks of `sizes` voxels.
  void hand_down(const T* r, const T* x, const int32_t* aggregates, const int64_t* sizes, T* coarse) const {
    const int64_t* n = lattice.n;
    const int64_t planes = (n[0] + sizes[0] - 1) / sizes[0], lines = (n[1] + sizes[1] - 1) / sizes[1];
    // The second colour has just been relaxed, and has no residual unless it has links within.
    const int64_t stride = lattice.has_odd_seam(0) || lattice.has_odd_seam(1) || lattice.has_odd_seam(2) ? 1 : 2;
    in_runs(lattice.problems * planes * lines, lattice.rows_per_run(), lattice.threads, [&](int64_t job, int64_t stop) {
      Row stencil(lattice);
      std::vector<T> residual(n[2]);
      T waste[16] = {};
      for (; job < stop; ++job) {
        const int64_t p = job / lines / planes, i = job / lines % planes * sizes[0], j = job % lines * sizes[1];
        for (int64_t at[2] = {i, j}; at[0] < std::min(n[0], i + sizes[0]); ++at[0]) {
          for (at[1] = j; at[1] < std::min(n[1], j + sizes[1]); ++at[1]) {
            const int64_t row = (p * n[0] + at[0]) * n[1] + at[1], start = row * n[2];
            stencil.point_at(row, at, x);
            stencil.along([&](int64_t k, const auto& local) INLINED {
              store(&residual[k], load<Vector>(r + start + k) + local.inflow);
              return Vector{};
            });
            for (int64_t k = (at[0] + at[1]) % stride; k < n[2]; k += stride) {
              const int64_t owner = aggregates[start + k];
              T* const targets[2] = {coarse + owner, waste + k % 16};
              *targets[owner < 0] += residual[k];
            }
          }
        }
      }
    });
  }

 private:
  template <typename Body>
  void each_row(Body body) const {
    const int64_t* n = lattice.n;
    in_runs(lattice.rows(), lattice.rows_per_run(), lattice.threads, [&](int64_t row, int64_t stop) {
      Row stencil(lattice);
      for (int64_t at[2] = {row / n[1] % n[0], row % n[1]}; row < stop; ++row) {
        body(stencil, row, at);
        if (++at[1] == n[1]) at[1] = 0, at[0] = (at[0] + 1) % n[0];
      }
    });
  }
};
