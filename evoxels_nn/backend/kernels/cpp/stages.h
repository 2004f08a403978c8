// Multiplies a panel by a matrix that factorise.py has split into stages.

#pragma once

#include <cstdint>
#include <utility>

#include "hartley.h"
#include "panel.h"

// As in factorise.py. A negative kind is the transpose.
enum Kind { kBlocks = 0, kShortest = 1, kShortestMirrored = 2, kJoinFour = 3 };

constexpr int kTileRows = kVectorBytes == 64 ? 8 : 4;

template <typename T>
struct Stages {
  using Rows = Panel<T>;
  using Vector = typename Rows::Vector;
  static constexpr int kLanes = Rows::kLanes;

  // R outputs of a dense block, summed in registers.
  template <int R>
  static inline INLINED void tile(Rows source, Rows target, const int32_t* inputs, int columns,
                          const int32_t* outputs, const T* weights, int stride) {
    Vector a[R] = {}, b[R] = {};
    for (int column = 0; column < columns; ++column, weights += stride) {
      const T* row = source[inputs[column]];
      const Vector x = load<Vector>(row), y = load<Vector>(row + kLanes);
#pragma GCC unroll 8
      for (int r = 0; r < R; ++r) {
        a[r] += weights[r] * x;
        b[r] += weights[r] * y;
      }
    }
#pragma GCC unroll 8
    for (int r = 0; r < R; ++r) {
      T* row = target[outputs[r]];
      store(row, a[r]), store(row + kLanes, b[r]);
    }
  }

  static inline INLINED void dense(Rows source, Rows target, const int32_t* inputs, int columns,
                           const int32_t* outputs, int rows, const T* weights, Lookahead& next) {
    int r = 0;
    next.advance(rows % kTileRows);
    for (; r + kTileRows <= rows; r += kTileRows) {
      next.advance(kTileRows);
      tile<kTileRows>(source, target, inputs, columns, outputs + r, weights + r, rows);
    }
    for (; r + 4 <= rows; r += 4)
      tile<4>(source, target, inputs, columns, outputs + r, weights + r, rows);
    for (; r + 2 <= rows; r += 2)
      tile<2>(source, target, inputs, columns, outputs + r, weights + r, rows);
    if (r < rows) tile<1>(source, target, inputs, columns, outputs + r, weights + r, rows);
  }

  template <bool Back>
  static void hartley(int kind, Rows from, Rows to, int n, int run, const T* weights,
                      Lookahead& next) {
    using Fast = Hartley<T, Back>;
    const bool is_mirrored = kind == kShortestMirrored;
    if (kind == kJoinFour) Fast::join_four(from, to, n, run, weights, next);
    else if (n == 4) Fast::template shortest<4>(from, to, run, is_mirrored, weights, next);
    else if (n == 8) Fast::template shortest<8>(from, to, run, is_mirrored, weights, next);
    else Fast::template shortest<16>(from, to, run, is_mirrored, weights, next);
  }

  // The plan has the number of stages, and then for each its kind. Dense blocks follow as their
  // number, and for each: rows, columns, outputs, inputs. Any other kind has its length, its run
  // and its number of weights. The stages pass their results through a and b, a first.
  static void multiply(Rows source, Rows result, Rows a, Rows b, const int32_t* plan,
                       const T* weights, Lookahead& next) {
    for (int stages = *plan++; stages > 0; --stages, source = a, std::swap(a, b)) {
      const Rows target = stages == 1 ? result : a;
      if (const int kind = *plan++; kind != kBlocks) {
        if (kind > 0) hartley<false>(kind, source, target, plan[0], plan[1], weights, next);
        else hartley<true>(-kind, target, source, plan[0], plan[1], weights, next);
        weights += plan[2], plan += 3;
        continue;
      }
      for (int blocks = *plan++; blocks > 0; --blocks) {
        const int rows = plan[0], columns = plan[1];
        const int32_t *outputs = plan + 2, *inputs = outputs + rows;
        dense(source, target, inputs, columns, outputs, rows, weights, next);
        weights += rows * columns, plan = inputs + columns;
      }
    }
  }
};
