// Conductances between the voxels of a batch of boxes, as `Lattice` in solvers/multigrid/graphs.py.

#pragma once

#include <vector>

#include "arrays.h"

enum Kind : int64_t { kMask, kHarmonic, kLinks };

// Arrays are (problems, n0, n1, n2). An image of fewer axes lacks the first.
struct LatticeRecord {
  int64_t n[3], wraps[3];
  double coupling[3];  // the factor on `cells`, or the typical size of `links`
  int64_t first_axis, held[2];  // whether each end of the image's first axis is held at zero
  int64_t problems, kind, is_packed, item_bytes, threads;
  const void *cells, *links[3], *ground;

  int64_t voxels() const { return n[0] * n[1] * n[2]; }
  int64_t rows() const { return problems * n[0] * n[1]; }
  int64_t size() const { return problems * voxels(); }
  int64_t rows_per_run() const { return 1 + 16384 / n[2]; }
};

// Face 2·axis is the low one.
template <typename T>
struct Lattice : LatticeRecord {
  static constexpr int kOpen = 63, kAtSeam = 64, kAtHeldEnd = 128;
  Array<uint8_t> faces;  // a bit for each face that conducts, and the flags above
  int64_t step[6];

  explicit Lattice(const LatticeRecord& record) : LatticeRecord(record), faces(size()) {
    const int64_t strides[3] = {n[1] * n[2], n[2], 1};
    for (int face = 0; face < 6; ++face) step[face] = (face % 2 ? 1 : -1) * strides[face / 2];
    in_runs(rows(), rows_per_run(), threads, [&](int64_t first, int64_t stop) {
      for (int64_t row = first; row < stop; ++row) find_faces(row);
    });
  }

  const T* values() const { return (const T*)cells; }
  const T* links_of(int face) const { return (const T*)links[face / 2]; }
  bool is_joined(int axis) const { return wraps[axis] && n[axis] > 1; }
  bool is_end(int face, int64_t at) const { return at == (face % 2 ? n[face / 2] - 1 : 0); }
  // Across the seam of an odd length, neighbours have the same parity.
  bool has_odd_seam(int axis) const { return is_joined(axis) && n[axis] % 2; }
  bool is_at_odd_seam(int axis, int64_t at) const { return at == n[axis] - 1 && has_odd_seam(axis); }
  bool is_held(int face) const { return face / 2 == first_axis && held[face % 2]; }
  int64_t wrapped(int face) const { return step[face] * (1 - n[face / 2]); }
  int64_t position(uint32_t v, int axis) const { return v / uint32_t(step[2 * axis + 1]) % uint32_t(n[axis]); }

  // Whether all links that conduct are equal.
  bool is_uniform() const {
    for (int axis = first_axis; axis < 3; ++axis)
      if (coupling[axis] != coupling[2]) return false;
    return kind == kMask;
  }

  int64_t neighbour(int64_t v, int face) const {
    const bool crosses = faces[v] & kAtSeam && is_end(face, position(v, face / 2));
    return v + (crosses ? wrapped(face) : step[face]);
  }

  T weight(int64_t v, int64_t u, int face) const {
    if (kind == kMask) return coupling[face / 2];
    if (kind == kLinks) return links_of(face)[face % 2 ? v : u];
    const T low = std::min(values()[v], values()[u]), high = std::max(values()[v], values()[u]);
    return 2 * low * (high / (low + high)) * T(coupling[face / 2]);
  }

  T grounding(int64_t v) const {
    T sum = ground ? ((const T*)ground)[v] : 0;
    for (int side = 0; side < 2 && faces[v] & kAtHeldEnd; ++side)
      if (held[side] && is_end(2 * first_axis + side, position(v, first_axis)))
        sum += 2 * values()[v] * T(coupling[first_axis]);
    return sum;
  }

  // Visits those voxels of one problem, from `first` to `stop`, that have a ground.
  template <typename Visit>
  void each_grounded(int64_t first, int64_t stop, Visit visit) const {
    const int64_t plane = step[2 * first_axis + 1];
    for (int64_t v = first; v < stop; ++v) {
      if (!ground && v == first + plane) v = std::max(v, stop - plane);
      if (const T weight = grounding(v); weight > 0) visit(v, weight);
    }
  }

  bool has_links(int64_t v) const { return faces[v] & kOpen; }

  // Visits the voxels that have a link or a ground.
  template <typename Visit>
  void each_node(int64_t first, int64_t stop, Visit visit) const {
    for (; first < stop; first += 64) {
      uint64_t found = 0;
      for (int64_t v = first; v < std::min(stop, first + 64); ++v)
        found |= uint64_t(faces[v] || (ground && ((const T*)ground)[v] > 0)) << (v - first);
      for (; found; found &= found - 1) visit(first + __builtin_ctzll(found));
    }
  }

  template <typename Visit>
  void each_link(int64_t v, Visit visit) const {
    for (int open = faces[v] & kOpen; open; open &= open - 1) {
      const int face = __builtin_ctz(open);
      const int64_t u = neighbour(v, face);
      visit(u, weight(v, u, face));
    }
  }

 private:
  void find_faces(int64_t row) {
    const int64_t start = row * n[2], at[2] = {row / n[1] % n[0], row % n[1]};
    std::fill_n(&faces[start], n[2], 0);
    for (int face = 2 * first_axis; face < 6; ++face) {
      int64_t first = start, count = n[2];
      if (face >= 4) {
        mark(start + (face == 4), n[2] - 1, face, step[face], 0);
        first += face == 4 ? 0 : n[2] - 1;
        count = 1;
      }
      if (face < 4 && !is_end(face, at[face / 2])) mark(first, count, face, step[face], 0);
      else if (is_joined(face / 2)) mark(first, count, face, wrapped(face), kAtSeam);
      else if (is_held(face))
        for (int64_t v = first; v < first + count; ++v) faces[v] |= values()[v] > 0 ? kAtHeldEnd : 0;
    }
  }

  void mark(int64_t first, int64_t count, int face, int64_t offset, int flag) {
    const T* own = kind == kLinks ? links_of(face) + first + (face % 2 ? 0 : offset) : values() + first;
    const T* other = kind == kLinks ? own : own + offset;
    uint8_t* out = &faces[first];
    const uint8_t bits = 1 << face | flag;
#pragma omp simd
    for (int64_t x = 0; x < count; ++x) out[x] |= (own[x] > 0) & (other[x] > 0) ? bits : 0;
  }
};
