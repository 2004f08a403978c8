// Labels the face-connected clusters of a mask, by joining runs of voxels along its last axis.
// clusters.py calls this file, which also tells a mask from a grey image.

#include <algorithm>
#include <cstdint>
#include <vector>

#include "vectors.h"

namespace {

// Appends where each run of a row starts, and where it stops. Eight voxels are compared at a time.
void find_runs(const uint8_t* row, int64_t n, std::vector<int32_t>& edges) {
  uint64_t before = 0;
  int64_t x = 0;
  for (; x + 64 <= n; x += 64) {
    uint64_t bits = 0;
    for (int byte = 0; byte < 8; ++byte)
      bits |= (load<uint64_t>(row + x + 8 * byte) * 0x0102040810204080 >> 56) << 8 * byte;
    for (uint64_t changes = bits ^ (bits << 1 | before); changes; changes &= changes - 1)
      edges.push_back(x + __builtin_ctzll(changes));
    before = bits >> 63;
  }
  uint64_t bits = 0;
  for (int64_t i = x; i < n; ++i) bits |= uint64_t(row[i]) << (i - x);
  for (uint64_t changes = bits ^ (bits << 1 | before); changes; changes &= changes - 1)
    edges.push_back(x + __builtin_ctzll(changes));
}

}  // namespace

// mask and labels are (n0, n1, n2). Labels count from 1 in the order of each cluster's first
// voxel, and the rest is 0. Returns the number of clusters.
extern "C" int64_t label_clusters(const uint8_t* mask, int32_t* labels, int64_t n0, int64_t n1,
                                  int64_t n2, int64_t threads) {
  const int64_t rows = n0 * n1;
  std::vector<int32_t> edges, firsts(rows + 1);
  std::vector<int32_t> parent;  // of each run; never a later run
  const auto root = [&](int32_t run) {
    while (parent[run] != run) run = parent[run] = parent[parent[run]];
    return run;
  };
  const auto join = [&](int64_t row, int64_t earlier) {
    for (int32_t a = firsts[row], b = firsts[earlier]; a < firsts[row + 1] && b < firsts[earlier + 1];) {
      const int32_t *own = &edges[2 * a], *other = &edges[2 * b];
      if (own[0] < other[1] && other[0] < own[1]) {
        const int32_t first = root(a), second = root(b);
        parent[std::max(first, second)] = std::min(first, second);
      }
      const bool ends_sooner = own[1] < other[1];
      a += ends_sooner, b += !ends_sooner;
    }
  };
  for (int64_t row = 0; row < rows; ++row) {
    find_runs(mask + row * n2, n2, edges);
    firsts[row + 1] = edges.size() / 2;
    for (int32_t run = firsts[row]; run < firsts[row + 1]; ++run) parent.push_back(run);
    if (row % n1) join(row, row - 1);
    if (row >= n1) join(row, row - n1);
  }
  int32_t count = 0;
  for (std::size_t run = 0; run < parent.size(); ++run)
    parent[run] = parent[run] == int32_t(run) ? ++count : parent[parent[run]];
#pragma omp parallel for num_threads(threads) schedule(static) if (rows * n2 > 16384)
  for (int64_t row = 0; row < rows; ++row) {
    int32_t* out = labels + row * n2;
    std::fill_n(out, n2, 0);
    for (int32_t run = firsts[row]; run < firsts[row + 1]; ++run)
      std::fill(out + edges[2 * run], out + edges[2 * run + 1], parent[run]);
  }
  return count;
}

extern "C" void look_up(const uint8_t* table, const int32_t* labels, uint8_t* out, int64_t count,
                        int64_t threads) {
#pragma omp parallel for num_threads(threads) schedule(static) if (count > 65536)
  for (int64_t i = 0; i < count; ++i) out[i] = table[labels[i]];
}

template <typename T>
static bool is_all_zero_or_one(const T* values, int64_t count) {
  for (int64_t first = 0; first < count; first += 4096) {
    int others = 0;
    for (int64_t i = first; i < std::min(count, first + 4096); ++i) others |= (values[i] != 0) & (values[i] != 1);
    if (others) return false;
  }
  return true;
}

extern "C" int is_mask(void* values, int64_t count, int64_t item_bytes) {
  return item_bytes == 4 ? is_all_zero_or_one((float*)values, count) : is_all_zero_or_one((double*)values, count);
}
