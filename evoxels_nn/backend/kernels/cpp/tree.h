// A spanning tree of a lattice, and its bound on r·A⁻¹r. See solvers/multigrid/tree.py.

#pragma once

#include "lattice.h"
#include "vectors.h"

template <typename T>
class Tree {
  // In place of the face towards a voxel's parent.
  static constexpr uint8_t kGround = 6, kRoot = 7, kUnseen = 16;
  static constexpr uint8_t kListed = 8;  // added to that, unless the voxel is in a column
  static constexpr int kGrades = 48;  // of conductance, each a quarter of the one before

  const Lattice<T>& lattice_;
  Array<uint8_t> towards_;
  // Nodes in the order in which they have joined. Each side of a problem has a part of it.
  Array<int32_t> order_;

  // Most voxels of an open mask hang on the next one towards an end. Such columns are not listed.
  struct Stage {
    int64_t plane, face;  // where the plane of its columns starts, or −1; and their way to the end
    int64_t first, stop;  // in `order_`: the nodes that have joined after those
  };
  struct Growth {
    std::vector<Stage> sides[2], rest;
  };
  std::vector<Growth> growths_;

 public:
  explicit Tree(const Lattice<T>& lattice)
      : lattice_(lattice), towards_(lattice.size(), kUnseen),
        order_(lattice.size() + 2 * lattice.problems), growths_(lattice.problems) {
    const bool is_uniform = lattice.is_uniform();
    if (is_uniform && lattice.held[0] && !lattice.ground && lattice.first_axis < 2 && lattice.n[lattice.first_axis] > 1)
      each_side([&](int64_t p, int side) { grow_from_end(p, side); });
    each_problem([&](int64_t p) { is_uniform ? grow_by_distance(p) : grow_by_weight(p); });
  }

  // The mean of f²/w for each problem. `flows` holds the residual, and is overwritten.
  void bound(T* flows, double* means) const {
    std::vector<double> sums(2 * lattice_.problems);
    each_problem([&](int64_t p) { means[p] = drain(growths_[p].rest, flows); });
    each_side([&](int64_t p, int side) { sums[2 * p + side] = drain(growths_[p].sides[side], flows); });
    for (int64_t p = 0; p < lattice_.problems; ++p)
      means[p] = (means[p] + sums[2 * p] + sums[2 * p + 1]) / lattice_.voxels();
  }

 private:
  // Where a problem's part of `order_` starts. Each side has one spare place.
  int64_t begin(int64_t p) const { return p * (lattice_.voxels() + 2); }
  int64_t plane_size() const { return lattice_.step[2 * lattice_.first_axis + 1]; }

  // The planes that are nearer to the low end than to a held high one.
  int64_t low_planes() const { return lattice_.n[lattice_.first_axis] / (lattice_.held[1] ? 2 : 1); }

  double drain(const std::vector<Stage>& stages, T* flows) const {
    double sum = 0;
    for (auto stage = stages.rbegin(); stage != stages.rend(); ++stage) {
      for (int64_t k = stage->stop - 1; k >= stage->first; --k) {
        const int64_t v = order_[k];
        const int face = towards_[v] % kListed;
        const double flow = flows[v];
        if (face < kGround) {
          const int64_t parent = lattice_.neighbour(v, face);
          flows[parent] += flows[v];
          sum += flow * flow / lattice_.weight(v, parent, face);
        } else if (face == kGround) {
          sum += flow * flow / lattice_.grounding(v);
        }
      }
      if (stage->plane >= 0) sum += drain_columns(*stage, flows);
    }
    return sum;
  }

  double drain_columns(const Stage& stage, T* flows) const {
    const T* own = flows + stage.plane;
    T* parents = flows + stage.plane + lattice_.step[stage.face];
    const uint8_t *towards = &towards_[stage.plane], face = stage.face;
    const int64_t count = plane_size();
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (int64_t v = 0; v < count; ++v) {
      const T flow = own[v] * T(towards[v] == face);
      parents[v] += flow;
      sum += double(flow) * flow;
    }
    return sum / lattice_.coupling[2];
  }

  template <typename Body>
  void each_side(Body body) const {
    in_runs(2 * lattice_.problems, 1 + 16384 / lattice_.voxels(), lattice_.threads, [&](int64_t job, int64_t stop) {
      for (; job < stop; ++job) body(job / 2, job % 2);
    });
  }

  template <typename Body>
  void each_problem(Body body) const {
    in_runs(lattice_.problems, 1 + 16384 / lattice_.voxels(), lattice_.threads, [&](int64_t p, int64_t stop) {
      for (; p < stop; ++p) body(p);
    });
  }

  // Visits the voxels that have links and no parent yet.
  template <typename Visit>
  void each_unseen(int64_t first, int64_t stop, Visit visit) const {
    constexpr uint64_t kEach = 0x0101010101010101;
    const uint8_t *towards = towards_.data(), *faces = lattice_.faces.data();
    for (int64_t v = first; v < stop; v += 8) {
      const int64_t count = std::min<int64_t>(8, stop - v);
      uint64_t unseen = kEach >> 8 * (8 - count);
      if (count == 8) {  // a carry into bit 6 shows an open face
        const uint64_t linked = ((load<uint64_t>(faces + v) & 63 * kEach) + 63 * kEach) >> 6;
        unseen &= linked & load<uint64_t>(towards + v) / kUnseen;
      }
      for (; unseen; unseen &= unseen - 1) {
        const int64_t u = v + __builtin_ctzll(unseen) / 8;
        if (towards[u] == kUnseen && lattice_.has_links(u)) visit(u);
      }
    }
  }

  template <typename Visit>
  void each_grounded(int64_t first, int64_t stop, Visit visit) const {
    lattice_.each_grounded(first, stop, [&](int64_t v, T) { if (towards_[v] == kUnseen) visit(v); });
  }

  // Breadth first from the nodes up to `tail`, within the voxels from `low` to `high`.
  int32_t* spread(int32_t* head, int32_t* tail, int64_t low, int64_t high) {
    uint8_t* const towards = towards_.data();
    for (; head < tail; ++head) {
      const int64_t v = *head;
      for (int open = lattice_.faces[v] & Lattice<T>::kOpen; open; open &= open - 1) {
        const int face = __builtin_ctz(open);
        const int64_t across = lattice_.neighbour(v, face), u = across >= low && across < high ? across : v;
        const int is_new = towards[u] / kUnseen;
        towards[u] -= is_new * (kUnseen - kListed - (face ^ 1));
        *tail = u;
        tail += is_new;
      }
    }
    return tail;
  }

  // Lists the voxels from `first` to `stop` that have a neighbour in the tree.
  int32_t* attach(int32_t* tail, int64_t first, int64_t stop, int64_t low, int64_t high) {
    int32_t* const head = tail;
    each_unseen(first, stop, [&](int64_t v) {
      for (int open = lattice_.faces[v] & Lattice<T>::kOpen; open; open &= open - 1) {
        const int face = __builtin_ctz(open);
        const int64_t u = lattice_.neighbour(v, face);
        if (u < low || u >= high || towards_[u] >= kListed + (u < first || u >= stop) * kListed) continue;
        towards_[v] = kListed + face;
        *tail++ = v;
        break;
      }
    });
    return spread(head, tail, low, high);
  }

  // Plane by plane, up to the middle.
  void grow_from_end(int64_t p, int side) {
    const int64_t size = plane_size(), origin = p * lattice_.voxels(), length = lattice_.n[lattice_.first_axis];
    const int face = 2 * lattice_.first_axis + side;
    int32_t* tail = &order_[begin(p) + side * (low_planes() * size + 1)];
    for (int64_t depth = 0; depth < (side ? length - low_planes() : low_planes()); ++depth) {
      const int64_t plane = origin + (side ? length - 1 - depth : depth) * size, first = tail - order_.data();
      if (depth == 0) {
        each_grounded(plane, plane + size, [&](int64_t v) { towards_[v] = kListed + kGround, *tail++ = v; });
      } else {
        uint8_t* own = &towards_[plane];
        const uint8_t *before = own + lattice_.step[face], *faces = &lattice_.faces[plane], bit = 1 << face;
#pragma omp simd
        for (int64_t v = 0; v < size; ++v) own[v] = ((faces[v] & bit) != 0) & (before[v] != kUnseen) ? face : kUnseen;
        tail = attach(tail, plane, plane + size, side ? plane : origin, side ? origin + lattice_.voxels() : plane + size);
      }
      growths_[p].sides[side].push_back({depth ? plane : -1, face, first, tail - order_.data()});
    }
  }

  // All that is left: what hangs on the other side, on the ground, or on nothing.
  void grow_by_distance(int64_t p) {
    const int64_t low = p * lattice_.voxels(), high = low + lattice_.voxels();
    std::vector<Stage>&first = growths_[p].sides[0], &second = growths_[p].sides[1];
    int64_t start = first.empty() ? begin(p) : first.back().stop;
    if (!second.empty()) {  // close the gap between the lists of the two sides
      const int64_t gap = second[0].first - start;
      std::copy(&order_[second[0].first], &order_[second.back().stop], &order_[start]);
      for (Stage& stage : second) stage.first -= gap, stage.stop -= gap;
      start = second.back().stop;
    }
    int32_t *const head = &order_[start], *tail = head;
    if (second.empty()) {
      each_grounded(low, high, [&](int64_t v) { towards_[v] = kListed + kGround, *tail++ = v; });
      tail = spread(head, tail, low, high);
    } else {
      const int64_t middle = low + low_planes() * plane_size();
      tail = attach(tail, middle - plane_size(), middle, low, high);
      tail = attach(tail, middle, middle + plane_size(), low, high);
    }
    each_unseen(low, high, [&](int64_t v) {
      towards_[v] = kListed + kRoot, *tail = v;
      tail = spread(tail, tail + 1, low, high);
    });
    growths_[p].rest.push_back({-1, 0, start, tail - order_.data()});
  }

  // Prim's maximum spanning tree, which is breadth first among links of one grade.
  void grow_by_weight(int64_t p) {
    constexpr uint8_t kJoined = 0, kNoOffer = 255;
    const int64_t first = p * lattice_.voxels();
    const double top = 2 * *std::max_element(lattice_.coupling, lattice_.coupling + 3);
    const int highest = exponent(top) + (lattice_.kind == kLinks ? 16 : 0);
    Array<uint8_t> offered(lattice_.voxels(), kNoOffer);  // 1 + the best grade
    std::vector<int32_t> waiting[kGrades];
    std::size_t served[kGrades] = {};
    int best = kGrades;
    int64_t end = begin(p);
    const auto offer_by = [&](int64_t v, uint8_t face, T weight) {
      const int grade = std::clamp((highest - exponent(weight)) / 2, 0, kGrades - 1);
      if (grade + 1 >= offered[v - first]) return;
      offered[v - first] = grade + 1;
      towards_[v] = face;
      waiting[grade].push_back(v);
      best = std::min(best, grade);
    };
    const auto grow = [&] {
      while (best < kGrades) {
        if (served[best] == waiting[best].size()) {
          waiting[best].clear();
          served[best++] = 0;
          continue;
        }
        const int64_t v = waiting[best][served[best]++];
        if (offered[v - first] == kJoined) continue;
        offered[v - first] = kJoined;
        order_[end++] = v;
        for (int open = lattice_.faces[v] & Lattice<T>::kOpen; open; open &= open - 1) {
          const int face = __builtin_ctz(open);
          const int64_t u = lattice_.neighbour(v, face);
          if (offered[u - first] != kJoined) offer_by(u, face ^ 1, lattice_.weight(v, u, face));
        }
      }
    };
    const int64_t stop = first + lattice_.voxels();
    lattice_.each_grounded(first, stop, [&](int64_t v, T weight) { offer_by(v, kGround, weight); });
    grow();
    each_unseen(first, stop, [&](int64_t v) { offer_by(v, kRoot, top), grow(); });
    growths_[p].rest.push_back({-1, 0, begin(p), end});
  }

  static int exponent(double value) { return load<int64_t>(&value) >> 52; }
};
