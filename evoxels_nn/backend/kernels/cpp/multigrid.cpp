// The multigrid of a lattice, and its spanning tree. solvers/multigrid/ states the same in torch,
// and network.py calls this file. Means are per problem.

#include <new>
#include <optional>

#include "graph.h"
#include "stencil.h"
#include "tree.h"

namespace {

constexpr double kOvercorrection = 1.7;
constexpr double kSparse = 0.2;  // below this share of voxels, the finest level is a graph too
constexpr int64_t kRun = 4096;   // nodes

struct AnyNetwork {
  virtual ~AnyNetwork() = default;
  virtual void respond(const void* x, void* out, double* means) = 0;
  virtual void precondition(const void* r, void* x, double* means) = 0;
  virtual void bound(void* flows, double* means) = 0;
  virtual void set_ground(const void* ground) = 0;
  virtual void compact(int64_t* count, int64_t* voxels) = 0;
};

template <typename T>
class Network : public AnyNetwork {
  Lattice<T> lattice_;
  const int64_t threads_;
  std::optional<Tree<T>> tree_;
  std::vector<Graph<T>> levels_;
  std::vector<int> visits_;  // of each level, for one of the level above
  std::vector<double> row_sums_;
  Array<T> residual_;
  Places places_;
  bool is_graph_ = false;  // whether the first of the levels is the lattice itself
  Array<int32_t> aggregates_;  // of each voxel, unless it is
  Array<int32_t> entries_;     // where in a vector each node is, if it is

 public:
  explicit Network(const LatticeRecord& record) : lattice_(record), threads_(record.threads) {}

  void respond(const void* given, void* result, double* means) override {
    const T* x = (const T*)given;
    T* out = (T*)result;
    prepare();
    if (!lattice_.is_packed && has_stencil()) {
      with_sweeps([&](auto sweeps) { sweeps.respond(x, out, row_sums_.data()); });
      return add_rows(means);
    }
    Graph<T>& level = levels_[0];
    each_node(0, level.size(), [&](int64_t i) { level.x[i] = x[entries_[i]]; });
    scatter(out, means, [&](int64_t i) {
      const T inflow = level.inflow(i);
      return std::pair(inflow, -level.x[i] * inflow);
    });
  }

  void precondition(const void* given, void* result, double* means) override {
    const T* r = (const T*)given;
    T* x = (T*)result;
    prepare();
    Graph<T>& level = levels_[0];
    if (is_graph_) {
      each_node(0, level.size(), [&](int64_t i) { level.r[i] = r[entries_[i]]; });
      cycle(0, true);
      return scatter(x, means, [&](int64_t i) { return std::pair(level.x[i], level.r[i] * level.x[i]); });
    }
    with_sweeps([&](auto sweeps) {
      for (int colour : {0, 1}) sweeps.relax(colour, colour == 0, false, r, x, row_sums_.data());
      level.r.fill(0);
      sweeps.hand_down(r, x, aggregates_.data(), places_.sizes, level.r.data());
      correct(0, aggregates_, x);
      for (int colour : {1, 0}) sweeps.relax(colour, false, true, r, x, row_sums_.data());
    });
    add_rows(means);
  }

  void bound(void* flows, double* means) override {
    if (!tree_) tree_.emplace(lattice_);
    tree_->bound((T*)flows, means);
  }

  void set_ground(const void* ground) override {
    lattice_.ground = ground;
    if (!levels_.empty()) sum_ground();
  }

  // From now on, vectors hold only the nodes of a finest graph, in its order. First ask for their
  // `count`, which is 0 if there is no such graph, and then for their `voxels`.
  void compact(int64_t* count, int64_t* voxels) override {
    prepare();
    *count = is_graph_ ? levels_[0].size() : 0;
    if (!voxels) return;
    lattice_.is_packed = true;
    each_node(0, *count, [&](int64_t i) { voxels[i] = levels_[0].place[i], entries_[i] = i; });
  }

 private:
  bool has_stencil() const { return lattice_.n[2] >= kVectorBytes / int(sizeof(T)) && lattice_.first_axis < 2; }

  template <typename Body>
  void with_sweeps(Body body) const {
    if (lattice_.kind == kMask) body(Sweeps<T, kMask>{lattice_});
    else if (lattice_.kind == kHarmonic) body(Sweeps<T, kHarmonic>{lattice_});
    else body(Sweeps<T, kLinks>{lattice_});
  }

  template <typename Body>
  void each_node(int64_t first, int64_t stop, Body body) const {
    in_runs(stop - first, kRun, threads_, [&](int64_t i, int64_t end) {
      for (; i < end; ++i) body(first + i);
    });
  }

  void prepare() {
    if (!levels_.empty()) return;
    int64_t nodes = 0;
#pragma omp simd reduction(+ : nodes)
    for (int64_t v = 0; v < lattice_.size(); ++v) nodes += lattice_.has_links(v);
    is_graph_ = lattice_.is_packed || !has_stencil() || nodes < kSparse * lattice_.size();
    row_sums_.resize(lattice_.rows());
    places_.problems = lattice_.problems;
    std::copy_n(lattice_.n, 3, places_.n);
    std::copy_n(lattice_.coupling, 3, places_.coupling);
    places_.choose_blocks();
    aggregates_ = nobody();
    Graph<T> coarse = coarsened(lattice_, places_, aggregates_.data());
    if (is_graph_) levels_.push_back(finest_graph());
    levels_.push_back(std::move(coarse));
    while (levels_.back().columns.size()) levels_.push_back(coarsened(levels_.back(), threads_));
    plan_visits(nodes);
    for (Graph<T>& level : levels_) {
      level.inverse = Array<T>(level.size());
      level.r = Array<T>(level.size());
      level.x = Array<T>(level.size() + 1, 0);
    }
    sum_ground();
  }

  // −1 for each voxel.
  Array<int32_t> nobody() const {
    Array<int32_t> numbers(lattice_.size());
    in_runs(lattice_.size(), 64 * kRun, threads_, [&](int64_t v, int64_t stop) { std::fill_n(&numbers[v], stop - v, -1); });
    return numbers;
  }

  // It takes over the aggregates of the voxels.
  Graph<T> finest_graph() {
    const Array<int32_t> numbers(lattice_.size());
    Graph<T> level = as_graph(lattice_, numbers.data());
    level.aggregates = Array<int32_t>(level.size());
    each_node(0, level.size(), [&](int64_t i) { level.aggregates[i] = aggregates_[level.place[i]]; });
    aggregates_ = Array<int32_t>();
    entries_ = Array<int32_t>(level.size());
    int64_t rank = 0;
    if (lattice_.is_packed) lattice_.each_node(0, lattice_.size(), [&](int64_t v) { entries_[numbers[v]] = rank++; });
    else std::copy_n(level.place.data(), level.size(), entries_.data());
    return level;
  }

  // Twice each, as long as no level then costs much more than the finest.
  void plan_visits(int64_t nodes) {
    double in_all = 1;
    for (std::size_t depth = 0; depth < levels_.size(); ++depth) {
      const bool is_cheap = 2 * in_all * std::max<int64_t>(levels_[depth].size(), 4) <= 1.5 * nodes + kRun;
      visits_.push_back(is_cheap && !(is_graph_ && depth == 0) ? 2 : 1);
      in_all *= visits_.back();
    }
  }

  void sum_ground() {
    for (Graph<T>& level : levels_) level.ground.fill(0);
    Graph<T>& top = levels_[0];
    if (!is_graph_) {
      for (int64_t first = 0; first < lattice_.size(); first += lattice_.voxels()) {
        lattice_.each_grounded(first, first + lattice_.voxels(), [&](int64_t v, T weight) {
          if (aggregates_[v] >= 0) top.ground[aggregates_[v]] += weight;
        });
      }
    } else {
      each_node(0, top.size(), [&](int64_t i) { top.ground[i] = lattice_.grounding(top.place[i]); });
    }
    for (std::size_t depth = 0; depth < levels_.size(); ++depth) {
      Graph<T>& level = levels_[depth];
      each_node(0, level.size(), [&](int64_t i) {
        T diagonal = level.ground[i];
        level.each_link(i, [&](int64_t, T weight) { diagonal += weight; });
        level.inverse[i] = diagonal > 0 ? 1 / diagonal : 0;
      });
      for (int64_t i = 0; i < level.aggregates.size(); ++i)
        if (level.aggregates[i] >= 0) levels_[depth + 1].ground[level.aggregates[i]] += level.ground[i];
    }
  }

  // Improves the x of a level. A cycle ends on the first colour, so the next one skips that.
  void cycle(std::size_t depth, bool is_from_zero) {
    Graph<T>& level = levels_[depth];
    const std::vector<int64_t>& colours = level.colours;
    const auto relax = [&](int colour) {
      each_node(colours[colour], colours[colour + 1], [&](int64_t i) {
        level.x[i] += level.inverse[i] * (level.r[i] + level.inflow(i));
      });
    };
    if (is_from_zero) each_node(0, level.size(), [&](int64_t i) { level.x[i] = i < colours[1] ? level.inverse[i] * level.r[i] : 0; });
    const int last = colours.size() - 2;
    for (int colour = 1; colour <= last; ++colour) relax(colour);
    if (depth + 1 == levels_.size()) return;
    hand_down(level, colours[last], levels_[depth + 1]);
    correct(depth + 1, level.aggregates, level.x.data());
    for (int colour = last; colour >= 0; --colour) relax(colour);
  }

  // The residual of the first `count` nodes. Threads find it together, and one adds it up.
  void hand_down(const Graph<T>& level, int64_t count, Graph<T>& coarse) {
    if (residual_.size() < count) residual_ = Array<T>(count);
    each_node(0, count, [&](int64_t i) { residual_[i] = level.r[i] + level.inflow(i); });
    coarse.r.fill(0);
    for (int64_t i = 0; i < count; ++i)
      if (level.aggregates[i] >= 0) coarse.r[level.aggregates[i]] += residual_[i];
  }

  // Solves on a level, and adds that to the x of the one above.
  void correct(std::size_t depth, const Array<int32_t>& aggregates, T* x) {
    for (int visit = 0; visit < visits_[depth]; ++visit) cycle(depth, visit == 0);
    const T factor = visits_[depth] == 2 ? kOvercorrection : 1;
    const T* coarse = levels_[depth].x.data();
    const uint32_t nothing = levels_[depth].size();  // a spare zero, which −1 leads to
    in_runs(aggregates.size(), 4 * kRun, threads_, [=, owners = aggregates.data()](int64_t i, int64_t stop) {
      for (; i < stop; ++i) x[i] += factor * coarse[std::min<uint32_t>(owners[i], nothing)];
    });
  }

  // Fills a vector from the finest graph. of(i) is the value of a node, and its part in `means`.
  template <typename Of>
  void scatter(T* vector, double* means, Of of) {
    if (!lattice_.is_packed)
      in_runs(lattice_.size(), 16 * kRun, threads_, [&](int64_t v, int64_t stop) { std::fill(vector + v, vector + stop, 0); });
    const Graph<T>& level = levels_[0];
    const int64_t problems = lattice_.problems;
    std::vector<double> sums((level.size() / kRun + 1) * problems);
    in_runs(level.size(), kRun, threads_, [&](int64_t i, int64_t stop) {
      double *const own = &sums[i / kRun * problems], first = 0;
      for (; i < stop; ++i) {
        const auto [value, part] = of(i);
        vector[entries_[i]] = value;
        if (problems == 1) first += part;
        else own[uint32_t(level.place[i]) / uint32_t(lattice_.voxels())] += part;
      }
      own[0] += first;
    });
    std::fill_n(means, problems, 0);
    for (std::size_t i = 0; i < sums.size(); ++i) means[i % problems] += sums[i] / lattice_.voxels();
  }

  void add_rows(double* means) const {
    const int64_t rows = lattice_.n[0] * lattice_.n[1];
    for (int64_t p = 0; p < lattice_.problems; ++p)
      means[p] = std::accumulate(&row_sums_[p * rows], &row_sums_[p * rows] + rows, 0.0) / lattice_.voxels();
  }
};

// Returns 1 if memory has run out.
template <typename Body>
int guarded(Body body) {
  try {
    body();
    return 0;
  } catch (const std::bad_alloc&) {
    return 1;
  }
}

}  // namespace

extern "C" {

int network_new(AnyNetwork** made, const LatticeRecord* record) {
  return guarded([&] {
    if (record->item_bytes == 4) *made = new Network<float>(*record);
    else *made = new Network<double>(*record);
  });
}

void network_delete(AnyNetwork* network) { delete network; }

int network_respond(AnyNetwork* network, void* x, void* out, double* means) {
  return guarded([&] { network->respond(x, out, means); });
}

int network_precondition(AnyNetwork* network, void* r, void* x, double* means) {
  return guarded([&] { network->precondition(r, x, means); });
}

int network_bound(AnyNetwork* network, void* flows, double* means) {
  return guarded([&] { network->bound(flows, means); });
}

int network_compact(AnyNetwork* network, int64_t* count, int64_t* voxels) {
  return guarded([&] { network->compact(count, voxels); });
}

int network_set_ground(AnyNetwork* network, void* ground) {
  return guarded([&] { network->set_ground(ground); });
}
}
