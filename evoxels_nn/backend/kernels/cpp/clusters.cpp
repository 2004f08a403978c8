// Labels the face-connected clusters of a mask, by joining runs of voxels along its last axis.

#include <algorithm>
#include <cstdint>
#include <vector>

// mask and labels are (n0, n1, n2). Labels count from 1 in the order of each cluster's first
// voxel, and the rest is 0. Returns the number of clusters.
extern "C" int64_t label_clusters(const bool* mask, int32_t* labels, int64_t n0, int64_t n1,
                                  int64_t n2) {
  std::vector<int32_t> parent{0};  // of each run; never a later run
  const auto root = [&](int32_t run) {
    while (parent[run] != run) run = parent[run] = parent[parent[run]];
    return run;
  };
  const auto join = [&](int32_t run, const int32_t* first, const int32_t* last) {
    for (int32_t seen = 0; first != last; seen = *first++) {
      if (*first == seen || !*first) continue;
      const int32_t a = root(run), b = root(*first);
      parent[std::max(a, b)] = std::min(a, b);
    }
  };
  for (int64_t row = 0; row < n0 * n1; ++row) {
    const bool* inside = mask + row * n2;
    int32_t* out = labels + row * n2;
    for (int64_t x = 0; x < n2;) {
      for (; x < n2 && !inside[x]; ++x) out[x] = 0;
      if (x == n2) break;
      const int64_t start = x;
      const int32_t run = parent.size();
      parent.push_back(run);
      for (; x < n2 && inside[x]; ++x) out[x] = run;
      if (row % n1) join(run, out - n2 + start, out - n2 + x);
      if (row >= n1) join(run, out - n1 * n2 + start, out - n1 * n2 + x);
    }
  }
  int32_t count = 0;
  for (std::size_t run = 1; run < parent.size(); ++run)
    parent[run] = parent[run] == int32_t(run) ? ++count : parent[parent[run]];
  for (int64_t i = 0; i < n0 * n1 * n2; ++i) labels[i] = parent[labels[i]];
  return count;
}
