// The stages of a fast Hartley transform, on a panel of lines.
// Each stage works on `run` interleaved transforms: row i of the r-th is the row run·i + r.

#pragma once

#include <algorithm>
#include <cstdint>

#include "panel.h"

// With Back, each stage does its transpose: it reads `to` and writes `from`.
template <typename T, bool Back>
struct Hartley {
  using Rows = Panel<T>;
  using Vector = typename Rows::Vector;
  static constexpr int kLanes = Rows::kLanes;

  // The unscaled transform of x[0], x[Step], …, for N up to 16.
  template <int N, int Step>
  static inline INLINED void in_registers(const Vector* x, Vector* y) {
    if constexpr (N == 1) {
      y[0] = x[0];
    } else {
      constexpr T kCos[] = {1, 0.92387953251128675613, 0.70710678118654752440,
                            0.38268343236508977173, 0};  // of multiples of π/8
      Vector even[N / 2], odd[N / 2];
      in_registers<N / 2, 2 * Step>(x, even), in_registers<N / 2, 2 * Step>(x + Step, odd);
#pragma GCC unroll 8
      for (int k = 0; k < N / 2; ++k) {
        const int turn = 16 * k / N, acute = std::min(turn, 8 - turn);
        const T cos = turn < 4 ? kCos[acute] : -kCos[acute], sin = kCos[4 - acute];
        const Vector turned = acute % 4 ? cos * odd[k] + sin * odd[N / 2 - k] : odd[k];
        y[k] = even[k] + turned, y[k + N / 2] = even[k] - turned;
      }
    }
  }

  // Transforms of length N, with one weight for each half of the input. If the line `is_mirrored`,
  // the first half is its even rows, and the second its odd rows from the end.
  template <int N>
  static void shortest(Rows from, Rows to, int64_t run, bool is_mirrored, const T* weights,
                       Lookahead& next) {
    const T scale[2] = {weights[0], weights[1]};
    const int64_t ahead = (is_mirrored ? 2 : 1) * from.stride, sign = is_mirrored ? -1 : 1;
    const int64_t low_step = run * ahead, high_step = sign * low_step, to_step = run * to.stride;
    T *low = from[0], *high = from[is_mirrored ? N * run - 1 : N * run / 2];
    for (int64_t r = 0; r < run; ++r, low += ahead, high += sign * ahead) {
      next.advance(N);
      const auto cell = [&](int i) INLINED {
        return i < N / 2 ? low + i * low_step : high + (i - N / 2) * high_step;
      };
      // Rows far apart can evict each other from the cache, so each is touched only once.
      Vector x[2][N], y[2][N];
#pragma GCC unroll 32
      for (int j = 0; j < 2 * N; ++j) {
        const int i = j / 2, half = j % 2;
        x[half][i] = load<Vector>((Back ? to[r] + i * to_step : cell(i)) + half * kLanes);
        if (!Back) x[half][i] *= scale[2 * i / N];
      }
      in_registers<N, 1>(x[0], y[0]), in_registers<N, 1>(x[1], y[1]);
#pragma GCC unroll 32
      for (int j = 0; j < 2 * N; ++j) {
        const int i = j / 2, half = j % 2;
        if (Back) y[half][i] *= scale[2 * i / N];
        store((Back ? cell(i) : to[r] + i * to_step) + half * kLanes, y[half][i]);
      }
    }
  }

  // H(k) = Σ Hⱼ(k)·cos(2πjk/n) + Hⱼ(−k)·sin(2πjk/n), from four transforms Hⱼ of length n/4.
  // `turns` has these cosines and sines for j = 1, 2, 3 and each k between 0 and n/8.
  static void join_four(Rows from, Rows to, int64_t n, int64_t run, const T* turns, Lookahead& next) {
    const int64_t quarter = n / 4;
    const int64_t from_step = run * from.stride, to_step = quarter * run * to.stride;
    for (int64_t r = 0; r < run; ++r) {
      Four parts{from[r], from_step}, mirrored_parts{from[n * run + r], from_step};
      Four joined{to[r], to_step}, mirrored{to[quarter * run + r], to_step};
      const auto next_k = [&]() INLINED {
        parts.first += 4 * from_step, mirrored_parts.first -= 4 * from_step;
        joined.first += run * to.stride, mirrored.first -= run * to.stride;
      };
      const auto its_own_mirror = [&](bool is_zero) INLINED {
        next.advance(4);
        alone(parts, joined, is_zero), alone(parts.later(), joined.later(), is_zero);
      };
      its_own_mirror(true), next_k();
      for (const T* own = turns; own < turns + (quarter - 1) / 2 * 6; own += 6, next_k()) {
        next.advance(8);
        butterfly(parts, mirrored_parts, joined, mirrored, own);
        butterfly(parts.later(), mirrored_parts.later(), joined.later(), mirrored.later(), own);
      }
      if (quarter % 2 == 0) its_own_mirror(false);
    }
  }

 private:
  struct Four {  // rows, at even steps
    T* first;
    int64_t step;
    INLINED Four later() const { return {first + kLanes, step}; }  // their second vectors
    INLINED Vector get(int j) const { return load<Vector>(first + j * step); }
    INLINED void set(int j, Vector value) const { store(first + j * step, value); }
  };

  // At k = 0 and k = n/8, the sines and cosines add up to 0, ±1 or ±√2.
  static inline INLINED void alone(Four parts, Four joined, bool is_zero) {
    const Four in = Back ? joined : parts, out = Back ? parts : joined;
    constexpr T kRoot2 = 1.41421356237309504880;
    const Vector x0 = in.get(0), x1 = in.get(1), x2 = in.get(2), x3 = in.get(3);
    if (is_zero) {
      const Vector a = x0 + x2, b = x0 - x2, c = x1 + x3, d = x1 - x3;
      out.set(0, a + c), out.set(1, b + d), out.set(2, a - c), out.set(3, b - d);
    } else if (Back) {
      const Vector a = x0 + x2, b = x1 + x3;
      out.set(0, a + b), out.set(1, kRoot2 * (x0 - x2));
      out.set(2, a - b), out.set(3, kRoot2 * (x1 - x3));
    } else {
      const Vector a = x0 + x2, b = x0 - x2;
      out.set(0, a + kRoot2 * x1), out.set(1, b + kRoot2 * x3);
      out.set(2, a - kRoot2 * x1), out.set(3, b - kRoot2 * x3);
    }
  }

  // The values at k and −k are the two parts of a complex number. Turned, four of those go through
  // a Fourier transform. Swapping the two parts conjugates both steps.
  static inline INLINED void butterfly(Four parts, Four mirrored_parts, Four joined, Four mirrored,
                                       const T* turns) {
    Vector re[4], im[4];
    const auto turn = [&]() INLINED {
#pragma GCC unroll 3
      for (int j = 1; j < 4; ++j) {
        const T cos = turns[2 * j - 2], sin = turns[2 * j - 1];
        const Vector x = re[j], y = im[j];
        re[j] = cos * x + sin * y, im[j] = cos * y - sin * x;
      }
    };
#pragma GCC unroll 4
    for (int j = 0; j < 4; ++j) {
      re[j] = Back ? mirrored.get(3 - j) : parts.get(j);
      im[j] = Back ? joined.get(j) : mirrored_parts.get(j);
    }
    if (!Back) turn();
    const Vector a = re[0] + re[2], b = im[0] + im[2], c = re[0] - re[2], d = im[0] - im[2];
    const Vector e = re[1] + re[3], f = im[1] + im[3], g = re[1] - re[3], h = im[1] - im[3];
    re[0] = a + e, im[0] = b + f, re[1] = c + h, im[1] = d - g;
    re[2] = a - e, im[2] = b - f, re[3] = c - h, im[3] = d + g;
    if (Back) turn();
#pragma GCC unroll 4
    for (int j = 0; j < 4; ++j) {
      if (Back) mirrored_parts.set(j, re[j]), parts.set(j, im[j]);
      else joined.set(j, re[j]), mirrored.set(3 - j, im[j]);
    }
  }
};
