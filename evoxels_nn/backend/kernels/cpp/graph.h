// A level of the multigrid in compressed rows, and the coarsening that makes one.
// solvers/multigrid/aggregation.py states the rules.

#pragma once

#include <numeric>

#include "lattice.h"

// The grid on which a level's nodes have their places, and its blocks.
struct Places {
  int64_t problems, n[3];
  double coupling[3];
  int64_t sizes[3] = {1, 1, 1};

  // Blocks extend along those axes that are strongly coupled.
  void choose_blocks() {
    double strongest = 0;
    for (int a = 0; a < 3; ++a) strongest = std::max(strongest, n[a] > 1 ? coupling[a] : 0);
    for (int a = 0; a < 3; ++a) sizes[a] = n[a] > 1 && coupling[a] >= 0.3 * strongest ? 2 : 1;
  }

  Places of_blocks() const {
    Places coarse{problems};
    for (int a = 0; a < 3; ++a) {
      coarse.n[a] = (n[a] + sizes[a] - 1) / sizes[a];
      coarse.coupling[a] = coupling[a] * sizes[(a + 1) % 3] * sizes[(a + 2) % 3];
    }
    return coarse;
  }

  int64_t count() const { return problems * n[0] * n[1] * n[2]; }

  // The problem, and then the three coordinates.
  void unravel(uint32_t place, int64_t* at) const {
    for (int a = 2; a >= 0; --a) at[a + 1] = place % uint32_t(n[a]), place /= uint32_t(n[a]);
    at[0] = place;
  }

  void advance(int64_t* at) const {
    int a = 3;
    for (; a > 0 && ++at[a] == n[a - 1]; --a) at[a] = 0;
    at[0] += a == 0;
  }

  int64_t ravel(int64_t p, int64_t i, int64_t j, int64_t k) const { return ((p * n[0] + i) * n[1] + j) * n[2] + k; }
};

// No link joins two nodes of one colour, and the nodes are sorted by colour.
template <typename T>
struct Graph {
  Places places;
  Array<int32_t> place, columns;
  Array<int64_t> starts;
  Array<T> weights, ground, inverse, r, x;
  Array<int32_t> aggregates;  // in the next level, or −1
  std::vector<int64_t> colours;  // where each starts, and the last one ends

  int64_t size() const { return ground.size(); }
  bool has_links(int64_t i) const { return starts[i + 1] > starts[i]; }

  template <typename Visit>
  void each_link(int64_t i, Visit visit) const {
    for (int64_t entry = starts[i]; entry < starts[i + 1]; ++entry) {
      visit(columns[entry], weights[entry]);
      asm("" : "+r"(entry));  // rows are too short for the vector loop that a compiler would make
    }
  }

  // `starts` holds the length of each row, after a 0.
  void allocate_rows() {
    const int64_t count = place.size();
    std::partial_sum(&starts[0], &starts[count] + 1, &starts[0]);
    columns = Array<int32_t>(starts[count]);
    weights = Array<T>(starts[count]);
    ground = Array<T>(count);
  }

  T inflow(int64_t i) const {
    const T own = x[i];
    T sum = -ground[i] * own;
    each_link(i, [&](int64_t j, T weight) { sum += weight * (x[j] - own); });
    return sum;
  }
};

// The nodes of one block, in rising order, and the connected piece of each.
template <typename T>
struct Block {
  std::vector<int32_t> nodes, pieces;

  // A piece is named by its first node's position in `nodes`.
  template <typename Level>
  void split(const Level& level) {
    constexpr T kStrong = 0.25;
    const int count = nodes.size();
    pieces.resize(count);
    std::iota(pieces.begin(), pieces.end(), 0);
    if (count < 2) return;
    members_.assign(count, {});
    links_.clear();
    for (int a = 0; a < count; ++a) {
      level.each_link(nodes[a], [&](int64_t other, T weight) {
        members_[a].strongest = std::max(members_[a].strongest, weight);
        if (other <= nodes[a] || other > nodes.back()) return;
        const int b = std::lower_bound(nodes.begin() + a + 1, nodes.end(), other) - nodes.begin();
        if (nodes[b] == other) links_.push_back({a, b, weight});
      });
    }
    for (const auto [a, b, weight] : links_) {
      Member &first = members_[a], &second = members_[b];
      if (weight > first.heaviest) first.heaviest = weight, first.leader = b;
      if (weight > second.heaviest) second.heaviest = weight, second.leader = a;
      if (weight < kStrong * std::max(first.strongest, second.strongest)) continue;
      first.is_alone = second.is_alone = false;
      join(a, b);
    }
    for (int a = 0; a < count; ++a) {
      const Member& own = members_[a];
      if (own.is_alone && own.heaviest > 0 && own.heaviest >= kStrong * own.strongest) join(a, own.leader);
    }
    for (int a = 0; a < count; ++a) pieces[a] = pieces[pieces[a]];
  }

 private:
  struct Member {
    T strongest = 0, heaviest = 0;  // of all its links, and of those within the block
    int leader = 0;
    bool is_alone = true;
  };
  struct Link {
    int a, b;
    T weight;
  };
  std::vector<Member> members_;
  std::vector<Link> links_;

  int root(int a) {
    while (pieces[a] != a) a = pieces[a] = pieces[pieces[a]];
    return a;
  }

  void join(int a, int b) {
    a = root(a), b = root(b);
    pieces[std::max(a, b)] = std::min(a, b);
  }
};

// The aggregates in a run of blocks, with their rows before these are sorted.
template <typename T>
struct Part {
  int64_t first = 0;  // the number of its first aggregate
  std::vector<int32_t> places, children, child_starts{0}, row_starts{0}, columns;
  std::vector<T> weights;

  int64_t size() const { return places.size(); }
  int length(int64_t i) const { return row_starts[i + 1] - row_starts[i]; }

  void add(int64_t place, const Block<T>& block) {
    const int count = block.nodes.size();
    for (int piece = 0; piece < count; ++piece) {
      if (block.pieces[piece] != piece) continue;
      for (int a = piece; a < count; ++a)
        if (block.pieces[a] == piece) children.push_back(block.nodes[a]);
      child_starts.push_back(children.size());
      places.push_back(place);
    }
  }

  template <typename Number>
  void label(int32_t* aggregates, Number number) const {
    for (int64_t i = 0; i < size(); ++i)
      for (int c = child_starts[i]; c < child_starts[i + 1]; ++c) aggregates[children[c]] = number(first + i);
  }

  template <typename Level>
  void merge_links(const Level& level, const int32_t* aggregates) {
    std::vector<std::pair<int32_t, double>> row;
    columns.reserve(6 * size());
    weights.reserve(6 * size());
    for (int64_t i = 0; i < size(); ++i) {
      row.clear();
      for (int c = child_starts[i]; c < child_starts[i + 1]; ++c) {
        level.each_link(children[c], [&](int64_t other, T weight) {
          const int32_t column = aggregates[other];
          if (column == first + i) return;
          for (auto& entry : row)
            if (entry.first == column) return void(entry.second += weight);
          row.emplace_back(column, weight);
        });
      }
      for (const auto& [column, weight] : row) columns.push_back(column), weights.push_back(weight);
      row_starts.push_back(columns.size());
    }
  }
};

// The parity of its place, or if a neighbour has that, the first further colour that none has.
template <typename T>
Array<int32_t> colours_of(const std::vector<Part<T>>& parts, const Places& places, int64_t count, int* used) {
  Array<int32_t> colours(count, -1);
  std::vector<int64_t> taken_at(3, -1);  // by colour + 1
  for (const Part<T>& part : parts) {
    for (int64_t i = 0; i < part.size(); ++i) {
      const int64_t node = part.first + i;
      for (int e = part.row_starts[i]; e < part.row_starts[i + 1]; ++e) taken_at[colours[part.columns[e]] + 1] = node;
      int64_t at[4];
      places.unravel(part.places[i], at);
      std::size_t colour = (at[1] + at[2] + at[3]) % 2;
      while (colour + 1 < taken_at.size() && taken_at[colour + 1] == node) colour = std::max<std::size_t>(2, colour + 1);
      if (colour + 1 == taken_at.size()) taken_at.push_back(-1);
      colours[node] = colour;
    }
  }
  *used = taken_at.size() - 1;
  return colours;
}

// Rows of one length follow each other, since a loop of a known length runs three times as fast.
template <typename T>
Array<int32_t> sorted_numbers(const std::vector<Part<T>>& parts, Graph<T>& graph, int64_t count) {
  constexpr int kLengths = 16;
  int colours;
  Array<int32_t> numbers = colours_of(parts, graph.places, count, &colours);
  const int64_t per_colour = parts.size() * kLengths;
  std::vector<int64_t> next(colours * per_colour + 1);
  for (std::size_t p = 0; p < parts.size(); ++p) {
    for (int64_t i = 0; i < parts[p].size(); ++i) {
      int32_t& key = numbers[parts[p].first + i];
      key = key * per_colour + p * kLengths + std::min(parts[p].length(i), kLengths - 1);
      ++next[key + 1];
    }
  }
  std::partial_sum(next.begin(), next.end(), next.begin());
  for (int colour = 0; colour <= colours; ++colour) graph.colours.push_back(next[colour * per_colour]);
  for (int64_t node = 0; node < count; ++node) numbers[node] = next[numbers[node]]++;
  return numbers;
}

// The next level, without its ground. find(part, first, stop) adds the aggregates of a run of blocks.
template <typename T, typename Level, typename Find>
Graph<T> coarsened(const Level& level, const Places& blocks, int32_t* aggregates, int64_t threads, Find find) {
  constexpr int64_t kRun = 8192;
  std::vector<Part<T>> parts((blocks.count() + kRun - 1) / kRun);
  const auto each_part = [&](auto body) { in_runs(parts.size(), 1, threads, [&](int64_t p, int64_t) { body(parts[p]); }); };
  in_runs(blocks.count(), kRun, threads, [&](int64_t first, int64_t stop) { find(parts[first / kRun], first, stop); });
  int64_t count = 0;
  for (Part<T>& part : parts) part.first = count, count += part.size();
  each_part([&](Part<T>& part) { part.label(aggregates, [](int64_t node) { return node; }); });
  each_part([&](Part<T>& part) { part.merge_links(level, aggregates); });

  Graph<T> graph{blocks, Array<int32_t>(count)};
  const Array<int32_t> numbers = sorted_numbers(parts, graph, count);
  graph.starts = Array<int64_t>(count + 1, 0);
  each_part([&](Part<T>& part) {
    part.label(aggregates, [&](int64_t node) { return numbers[node]; });
    part.children = std::vector<int32_t>();
    for (int64_t i = 0; i < part.size(); ++i) graph.starts[numbers[part.first + i] + 1] = part.length(i);
  });
  graph.allocate_rows();
  each_part([&](Part<T>& part) {
    for (int64_t i = 0; i < part.size(); ++i) {
      const int64_t node = numbers[part.first + i];
      int64_t entry = graph.starts[node];
      graph.place[node] = part.places[i];
      for (int e = part.row_starts[i]; e < part.row_starts[i + 1]; ++e, ++entry)
        graph.columns[entry] = numbers[part.columns[e]], graph.weights[entry] = part.weights[e];
    }
    part = Part<T>();
  });
  return graph;
}

// The lattice itself. `numbers` gets the node of each voxel, whose place is that voxel.
template <typename T>
Graph<T> as_graph(const Lattice<T>& lattice, int32_t* numbers) {
  constexpr int kColours = 4, kLengths = 7;
  const int64_t *n = lattice.n, grain = lattice.rows_per_run(), runs = (lattice.rows() + grain - 1) / grain;
  std::vector<int64_t> next(kColours * runs * kLengths + 1);
  const auto each_node = [&](auto visit) {
    in_runs(lattice.rows(), grain, lattice.threads, [&](int64_t row, int64_t stop) {
      for (const int64_t run = row / grain; row < stop; ++row) {
        const int64_t i = row / n[1] % n[0], j = row % n[1];
        lattice.each_node(row * n[2], (row + 1) * n[2], [&](int64_t v) {
          const int64_t k = v - row * n[2];
          const int is_late = lattice.is_at_odd_seam(0, i) ^ lattice.is_at_odd_seam(1, j) ^ lattice.is_at_odd_seam(2, k);
          const int colour = (i + j + k) % 2 + 2 * is_late, length = __builtin_popcount(lattice.faces[v] & lattice.kOpen);
          visit(v, (colour * runs + run) * kLengths + length, length);
        });
      }
    });
  };
  each_node([&](int64_t, int64_t key, int) { ++next[key + 1]; });
  std::partial_sum(next.begin(), next.end(), next.begin());
  const int64_t count = next.back();
  Graph<T> graph{{}, Array<int32_t>(count)};
  for (int colour = 0; colour <= kColours; ++colour)
    if (colour < 3 || graph.colours.back() < count) graph.colours.push_back(next[colour * runs * kLengths]);
  graph.starts = Array<int64_t>(count + 1);
  graph.starts[0] = 0;
  each_node([&](int64_t v, int64_t key, int length) {
    const int64_t node = numbers[v] = next[key]++;
    graph.place[node] = v;
    graph.starts[node + 1] = length;
  });
  graph.allocate_rows();
  in_runs(count, 4096, lattice.threads, [&](int64_t node, int64_t stop) {
    for (int64_t entry = graph.starts[node]; node < stop; ++node)
      lattice.each_link(graph.place[node], [&](int64_t u, T weight) { graph.columns[entry] = numbers[u], graph.weights[entry++] = weight; });
  });
  return graph;
}

template <typename T>
Graph<T> coarsened(const Lattice<T>& lattice, const Places& places, int32_t* aggregates) {
  const Places blocks = places.of_blocks();
  const int64_t *sizes = places.sizes, *n = places.n;
  const bool is_uniform = lattice.is_uniform();
  int64_t offsets[8][4], corners = 0;  // along each axis, and in all
  for (int64_t i = 0; i < sizes[0]; ++i)
    for (int64_t j = 0; j < sizes[1]; ++j)
      for (int64_t k = 0; k < sizes[2]; ++k, ++corners)
        offsets[corners][0] = i, offsets[corners][1] = j, offsets[corners][2] = k, offsets[corners][3] = places.ravel(0, i, j, k);
  return coarsened<T>(lattice, blocks, aggregates, lattice.threads, [&](Part<T>& part, int64_t place, int64_t stop) {
    Block<T> block;
    std::vector<std::vector<int32_t>> known(is_uniform ? 256 : 0);  // a mask's pieces, by its bits
    int64_t at[4];
    for (blocks.unravel(place, at); place < stop; ++place, blocks.advance(at)) {
      const int64_t i = at[1] * sizes[0], j = at[2] * sizes[1], k = at[3] * sizes[2], origin = places.ravel(at[0], i, j, k);
      const bool is_whole = i + sizes[0] <= n[0] && j + sizes[1] <= n[1] && k + sizes[2] <= n[2];
      int pattern = 0;
      for (int c = 0; c < corners; ++c)
        if (is_whole || (i + offsets[c][0] < n[0] && j + offsets[c][1] < n[1] && k + offsets[c][2] < n[2]))
          pattern |= lattice.has_links(origin + offsets[c][3]) << c;
      if (!pattern) continue;
      block.nodes.clear();
      for (int rest = pattern; rest; rest &= rest - 1) block.nodes.push_back(origin + offsets[__builtin_ctz(rest)][3]);
      if (is_uniform && !known[pattern].empty()) block.pieces = known[pattern];
      else block.split(lattice);
      if (is_uniform && known[pattern].empty()) known[pattern] = block.pieces;
      part.add(place, block);
    }
  });
}

template <typename T>
Graph<T> coarsened(Graph<T>& fine, int64_t threads) {
  fine.places.choose_blocks();
  const Places blocks = fine.places.of_blocks();
  const int64_t* sizes = fine.places.sizes;
  fine.aggregates = Array<int32_t>(fine.size(), -1);
  Array<int32_t> ends(blocks.count() + 1, 0), members(fine.size());
  for (int64_t i = 0, at[4]; i < fine.size(); ++i) {  // from here on, a node's place is its block
    fine.places.unravel(fine.place[i], at);
    fine.place[i] = blocks.ravel(at[0], at[1] >> (sizes[0] - 1), at[2] >> (sizes[1] - 1), at[3] >> (sizes[2] - 1));
    ends[fine.place[i] + 1] += fine.has_links(i);
  }
  std::partial_sum(&ends[0], &ends[blocks.count()] + 1, &ends[0]);
  for (int64_t i = 0; i < fine.size(); ++i)
    if (fine.has_links(i)) members[ends[fine.place[i]]++] = i;
  fine.place = Array<int32_t>();
  return coarsened<T>(fine, blocks, fine.aggregates.data(), threads, [&](Part<T>& part, int64_t place, int64_t stop) {
    Block<T> block;
    for (; place < stop; ++place) {
      if (ends[place] == (place ? ends[place - 1] : 0)) continue;
      block.nodes.assign(members.data() + (place ? ends[place - 1] : 0), members.data() + ends[place]);
      block.split(fine);
      part.add(place, block);
    }
  });
}
