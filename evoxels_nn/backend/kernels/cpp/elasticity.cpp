// The passes of an elastic iteration. properties/ states the same in torch, and elasticity.py
// calls this file. Each call takes one sample on a periodic grid, as (components, *n).

#include <algorithm>
#include <cstdint>
#include <numeric>
#include <vector>

#include "vectors.h"

#define UNROLLED _Pragma("GCC unroll 24")

namespace {

struct Body {
  int64_t n[3];  // the middle one is 1 in 2D
  double inverse_h[3];
  int64_t ndim, phases, item_bytes, threads;
  double length;  // of a step by `inverse`

  int64_t nodes() const { return n[0] * n[1] * n[2]; }
};

// Sums and differences along every axis. Bit D - 1 - axis of an index stands for that axis.
template <int D, bool Back, typename V>
inline void butterflies(V* v) {
  UNROLLED for (int bit = 0; bit < D; ++bit) {
    UNROLLED for (int low = 0; low < 1 << D; ++low) {
      if (low >> bit & 1) continue;
      const int high = low | 1 << bit;
      const V a = v[low], b = v[high];
      v[low] = Back ? a - b : a + b;
      v[high] = Back ? a + b : b - a;
    }
  }
}

template <typename T, int D>
struct Elements {
  static constexpr int kLanes = kVectorBytes / sizeof(T), kCorners = 1 << D, kRows = kCorners / 2;
  static constexpr int kStrains = D * (D + 1) / 2;
  typedef T Vector __attribute__((vector_size(kVectorBytes)));

  static constexpr int voigt(int a, int b) { return a == b ? a : D == 2 ? 2 : 6 - a - b; }
  static constexpr int mode(int axis) { return 1 << (D - 1 - axis); }

  const Body& body;
  const T *moduli, *kappa, *applied, *initial, *inverse;
  const int64_t n = body.n[2], stride = (n / kLanes + 3) * kLanes;
  // Rows of displacements, of forces on each corner, and of weights, with room for whole vectors.
  std::vector<T> room = std::vector<T>((D * (kRows + kCorners) + body.phases) * stride + kLanes);
  T* const nodes = (T*)((uintptr_t(room.data()) / kVectorBytes + 1) * kVectorBytes);
  T *const forces = nodes + D * kRows * stride, *const weights = forces + D * kCorners * stride;

  // From `nodes` and `weights` to `forces`. Returns twice the energy.
  // If it is its `turn`, the nodes of the low and the high row have traded places.
  double row(int turn) {
    T slope[D], wiggle[kCorners] = {};
    for (int b = 0; b < D; ++b) slope[b] = body.inverse_h[b] / kRows;
    for (int m = 0; m < kCorners; ++m)
      for (int b = 0; b < D; ++b) wiggle[m] += m & mode(b) ? slope[b] * slope[b] : 0;
    Vector energy = {};
    for (int64_t x = 0; x < n; x += kLanes) {
      Vector u[D][kCorners], strain[kStrains], stress[kStrains] = {}, k = {};
      UNROLLED for (int i = 0; i < kStrains; ++i) strain[i] = Vector{} + applied[i];
      UNROLLED for (int a = 0; a < D; ++a) {
        UNROLLED for (int c = 0; c < kCorners; ++c)
          u[a][c] = load<Vector>(&nodes[(a * kRows + (c / 2 ^ turn)) * stride + x + c % 2]);
        butterflies<D, false>(u[a]);
        UNROLLED for (int b = 0; b < D; ++b) strain[voigt(a, b)] += slope[b] * u[a][mode(b)];
      }
      for (int64_t p = 0; p < body.phases; ++p) {
        const Vector weight = load<Vector>(&weights[p * stride + x]);
        k += kappa[p] * weight;
        UNROLLED for (int i = 0; i < kStrains; ++i) {
          Vector sum = {};
          UNROLLED for (int j = 0; j < kStrains; ++j)
            sum += moduli[(p * kStrains + i) * kStrains + j] * strain[j];
          stress[i] += weight * sum;
        }
      }
      UNROLLED for (int i = 0; i < kStrains; ++i) energy += stress[i] * strain[i];
      UNROLLED for (int a = 0; a < D; ++a) {
        Vector f[kCorners] = {};
        UNROLLED for (int m = 3; m < kCorners; ++m)
          if (m & (m - 1)) energy += u[a][m] * (f[m] = wiggle[m] * k * u[a][m]);
        UNROLLED for (int b = 0; b < D; ++b) f[mode(b)] = slope[b] * stress[voigt(a, b)];
        butterflies<D, true>(f);
        T* const own = &forces[a * kCorners * stride + x];
        UNROLLED for (int c = 0; c < kCorners; ++c)  // the row before has left its high corners
          store(own + c * stride, D == 3 && !(c & 2) ? f[c] + load<Vector>(own + (c | 2) * stride) : f[c]);
      }
    }
    double sum = 0;
    for (int lane = 0; lane < kLanes; ++lane) sum += energy[lane];
    return sum;
  }

  void subtract(const T* low, T* high, T* target) const {
    high[-1] = high[n - 1];
    int64_t x = 0;
    for (; x + kLanes <= n; x += kLanes)
      store(target + x, load<Vector>(target + x) - load<Vector>(low + x) - load<Vector>(high + x - 1));
    for (; x < n; ++x) target[x] -= low[x] + high[x - 1];
  }

  void fetch(const T* row, T* copy) const {
    int64_t x = 0;
    for (; x + kLanes <= n; x += kLanes) store(copy + x, load<Vector>(row + x));
    if (x < n) std::copy(row + x, row + n, copy + x);
  }

  // The rows of nodes that start at `low` and at `high`, which lie in successive planes.
  void fetch_nodes(const T* u, int64_t low, int64_t high, int turn) {
    for (int a = 0; a < D; ++a) {
      for (int side = 0; side < 2; ++side) {
        T* copy = &nodes[(a * kRows + side * kRows / 2 + turn) * stride];
        fetch(u + a * body.nodes() + (side ? high : low), copy);
        copy[n] = copy[0];
      }
    }
  }

  // The nodes of planes `first` to `stop`. The elements before them are computed here once more.
  void planes(int64_t first, int64_t stop, const T* w, const T* u, T* net, double* energies) {
    const int64_t count = body.nodes(), plane = body.n[1] * n;
    for (int64_t i = first - 1; i < stop; ++i) {
      for (int a = 0; a < D && i + 1 < stop; ++a) {
        const int64_t next = a * count + (i + 1) * plane;
        if (initial) std::copy_n(initial + next, plane, net + next);
        else std::fill_n(net + next, plane, 0);
      }
      const int64_t rows = body.n[1], low = (i + body.n[0]) % body.n[0] * plane, high = (i + 1) % body.n[0] * plane;
      if (D == 3) fetch_nodes(u, low + plane - n, high + plane - n, 1);
      for (int64_t j = D == 3 ? -1 : 0; j < rows; ++j) {  // likewise the row before the first
        const int64_t own = j < 0 ? plane - n : j * n, next = j + 1 < rows ? (j + 1) * n : 0;
        fetch_nodes(u, low + next, high + next, D == 3 && !(j & 1));
        for (int64_t p = 0; p < body.phases; ++p) fetch(w + p * count + low + own, &weights[p * stride]);
        const double energy = row(j & 1);
        if (j < 0) continue;
        if (i >= first) energies[i] += energy;
        for (int side = i < first; side < (i + 1 < stop ? 2 : 1); ++side) {
          for (int a = 0; a < D; ++a) {
            T* corner = &forces[(a * kCorners + side * kRows) * stride];
            subtract(corner, corner + stride, net + a * count + (side ? high : low) + own);
          }
        }
      }
      for (int a = 0; a < D && inverse && i >= first; ++a) {  // a step of Jacobi's method
        const T length = body.length;
#pragma omp simd
        for (int64_t v = a * count + low; v < a * count + low + plane; ++v) net[v] = u[v] + length * inverse[v] * net[v];
      }
    }
  }
};

template <typename T, int D>
double net_force(const Body& body, const T* w, const T* moduli, const T* kappa, const T* applied,
                 const T* u, const T* initial, const T* inverse, T* net) {
  std::vector<double> energies(body.n[0]);
  const int64_t parts = body.nodes() > 8192 ? std::min(body.threads, body.n[0]) : 1;
#pragma omp parallel for num_threads(parts) schedule(static)
  for (int64_t part = 0; part < parts; ++part) {
    Elements<T, D> elements{body, moduli, kappa, applied, initial, inverse};
    elements.planes(body.n[0] * part / parts, body.n[0] * (part + 1) / parts, w, u, net, energies.data());
  }
  return std::accumulate(energies.begin(), energies.end(), 0.0) / body.nodes();
}

// Between the nodes and the rigid motions of their owners, which lie in blocks of that width.
template <typename T, int D, bool kIsUpward>
void transfer(const Body& body, const int32_t* owners, int64_t block, int32_t spare, T* fine, T* coarse) {
  constexpr int kModes = D * (D + 1) / 2;
  const int64_t *n = body.n, count = body.nodes();
  T h[D];
  for (int a = 0; a < D; ++a) h[a] = 1 / body.inverse_h[a];
#pragma omp parallel for num_threads(body.threads) schedule(static) if (count > 8192)
  for (int64_t first = 0; first < n[0]; first += block) {
    for (int64_t row = first * n[1]; row < std::min(n[0], first + block) * n[1]; ++row) {
      T x[D] = {(row / n[1] - first - 1) * h[0], (row % n[1] % block - 1) * h[1]};
      for (int64_t v = row * n[2], place = 0; v < (row + 1) * n[2]; ++v) {
        x[D - 1] = (place - 1) * h[D - 1];
        place = place == block - 1 ? 0 : place + 1;
        if (owners[v] == spare) continue;
        T *const motion = coarse + int64_t(owners[v]) * kModes, own[D], modes[kModes];
        UNROLLED for (int m = 0; m < kModes; ++m) modes[m] = motion[m];
        UNROLLED for (int a = 0; a < D; ++a) own[a] = fine[a * count + v];
        UNROLLED for (int a = 0; a < D; ++a) {
          if (kIsUpward) own[a] += modes[a];
          else modes[a] += own[a];
          UNROLLED for (int b = a + 1; b < D; ++b) {
            T& turn = modes[D + a + b - 1];
            if (kIsUpward) own[a] -= turn * x[b], own[b] += turn * x[a];
            else turn += x[a] * own[b] - x[b] * own[a];
          }
        }
        UNROLLED for (int a = 0; a < D * kIsUpward; ++a) fine[a * count + v] = own[a];
        UNROLLED for (int m = 0; m < kModes * !kIsUpward; ++m) motion[m] = modes[m];
      }
    }
  }
}

// Along one axis: the wave numbers, and for each component the place of each, or -1.
struct Waves {
  int64_t count;
  const int64_t* places;  // (components, count)
  const void *sine, *cosine;
};

// `material` holds mu - kappa, kappa and lambda + mu.
template <typename T, int D>
void green(const Body& body, const Waves* waves, const T* material, T* const* spectra) {
  const Waves &first = waves[0], &last = waves[D - 1];
  const int64_t middle = D == 3 ? waves[1].count : 1, n = last.count;
  const T shear = material[0], kappa = material[1], bulk = material[2];
#pragma omp parallel num_threads(body.threads) if (body.nodes() > 8192)
  {
    std::vector<T> buffer(D * n);
#pragma omp for schedule(static)
    for (int64_t row = 0; row < first.count * middle; ++row) {
      const int64_t k[2] = {row / middle, row % middle};
      T *at[D], s[2] = {}, c[2] = {1, 1};
      for (int b = 0; b < D - 1; ++b)
        s[b] = ((const T*)waves[b].sine)[k[b]], c[b] = ((const T*)waves[b].cosine)[k[b]];
      for (int a = 0; a < D; ++a) {
        const int64_t i = first.places[a * first.count + k[0]];
        const int64_t j = D == 3 ? waves[1].places[a * middle + k[1]] : 0;
        at[a] = i < 0 || j < 0 ? nullptr : spectra[a] + (i * body.n[1] + j) * body.n[2];
        const int64_t* place = last.places + a * n;
        for (int64_t x = 0; x < n; ++x) buffer[a * n + x] = at[a] && place[x] >= 0 ? at[a][place[x]] : 0;
      }
      T* __restrict r = buffer.data();
      const T *sine = (const T*)last.sine, *cosine = (const T*)last.cosine;
#pragma omp simd
      for (int64_t x = 0; x < n; ++x) {
        const T g0 = s[0] * c[1] * cosine[x], g1 = s[1] * c[0] * cosine[x], g2 = sine[x] * c[0] * c[1];
        const T g = g0 * g0 + g1 * g1 + g2 * g2, all = s[0] * s[0] + s[1] * s[1] + sine[x] * sine[x];
        const T m = shear * g + kappa * all, safe = m + T(all == 0), inverse = T(all > 0) / safe;
        const T along = g0 * r[x] + (D == 3 ? g1 * r[n + x] : 0) + g2 * r[(D - 1) * n + x];
        const T part = bulk * along / (safe + bulk * g);
        r[x] = (r[x] - g0 * part) * inverse;
        if (D == 3) r[n + x] = (r[n + x] - g1 * part) * inverse;
        r[(D - 1) * n + x] = (r[(D - 1) * n + x] - g2 * part) * inverse;
      }
      for (int a = 0; a < D; ++a) {
        const int64_t* place = last.places + a * n;
        for (int64_t x = 0; at[a] && x < n; ++x)
          if (place[x] >= 0) at[a][place[x]] = buffer[a * n + x];
      }
    }
  }
}

template <typename T>
double net_force(const Body& body, void* w, void* moduli, void* kappa, void* applied, void* u,
                 void* initial, void* inverse, void* net) {
  const auto run = body.ndim == 2 ? net_force<T, 2> : net_force<T, 3>;
  return run(body, (T*)w, (T*)moduli, (T*)kappa, (T*)applied, (T*)u, (T*)initial, (T*)inverse, (T*)net);
}

template <typename T>
void transfer(const Body& body, int32_t* owners, int64_t block, int32_t spare, void* fine, void* coarse, bool is_upward) {
  const auto up = body.ndim == 2 ? transfer<T, 2, true> : transfer<T, 3, true>;
  const auto down = body.ndim == 2 ? transfer<T, 2, false> : transfer<T, 3, false>;
  (is_upward ? up : down)(body, owners, block, spare, (T*)fine, (T*)coarse);
}

template <typename T>
void green(const Body& body, const Waves* waves, void* material, void* const* spectra) {
  (body.ndim == 2 ? green<T, 2> : green<T, 3>)(body, waves, (T*)material, (T* const*)spectra);
}

}  // namespace

extern "C" void elastic_force(const Body* body, void* weights, void* moduli, void* kappa,
                              void* applied, void* u, void* initial, void* inverse, void* net, double* energy) {
  if (body->item_bytes == 4) *energy = net_force<float>(*body, weights, moduli, kappa, applied, u, initial, inverse, net);
  else *energy = net_force<double>(*body, weights, moduli, kappa, applied, u, initial, inverse, net);
}

extern "C" void elastic_transfer(const Body* body, int32_t* owners, int64_t block, int64_t spare, void* fine,
                                 void* coarse, int64_t is_upward) {
  if (body->item_bytes == 4) transfer<float>(*body, owners, block, spare, fine, coarse, is_upward);
  else transfer<double>(*body, owners, block, spare, fine, coarse, is_upward);
}

extern "C" void elastic_green(const Body* body, const Waves* waves, void* material, void* a, void* b,
                              void* c) {
  void* const spectra[] = {a, b, c};
  if (body->item_bytes == 4) green<float>(*body, waves, material, spectra);
  else green<double>(*body, waves, material, spectra);
}
