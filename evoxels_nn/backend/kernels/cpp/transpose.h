// Transposes a matrix in squares of SIMD vectors.

#pragma once

#include <algorithm>
#include <cstdint>
#include <utility>

#include "vectors.h"

template <typename T>
struct Transpose {
  typedef T Vector __attribute__((vector_size(kVectorBytes)));
  static constexpr int kLanes = kVectorBytes / sizeof(T);
  static constexpr int kNear = 16 / sizeof(T);  // shuffles within so many lanes are the cheapest

  // Within each span of lanes, alternates units from the first or second half of a and of b.
  template <int Unit, int Span, int Half, std::size_t... I>
  static inline INLINED Vector interleave(Vector a, Vector b, std::index_sequence<I...>) {
#define SOURCE_LANE \
  (I / Span * Span + Half * Span / 2 + I % Span / Unit / 2 * Unit + I % Unit + I / Unit % 2 * kLanes)
#if defined(__clang__)
    return __builtin_shufflevector(a, b, SOURCE_LANE...);
#else
    return __builtin_shuffle(a, b, decltype(a < b){SOURCE_LANE...});
#endif
#undef SOURCE_LANE
  }

  // Transposes the units within each span, among the vectors v[0], v[Unit], ….
  template <int Unit, int Span>
  static inline INLINED void units(Vector* v) {
    constexpr int kCount = Span / Unit;
    if constexpr (kCount > 1) {
      constexpr auto lanes = std::make_index_sequence<kLanes>();
      Vector next[kCount];
#pragma GCC unroll 2
      for (int round = 1; round < kCount; round *= 2) {
#pragma GCC unroll 2
        for (int i = 0; i < kCount / 2; ++i) {
          const Vector a = v[i * Unit], b = v[(i + kCount / 2) * Unit];
          next[2 * i] = interleave<Unit, Span, 0>(a, b, lanes);
          next[2 * i + 1] = interleave<Unit, Span, 1>(a, b, lanes);
        }
#pragma GCC unroll 4
        for (int i = 0; i < kCount; ++i) v[i * Unit] = next[i];
      }
    }
  }

  static inline INLINED void square(const T* from, int64_t from_stride, T* to, int64_t to_stride,
                                    const T* onto) {
    Vector v[kLanes];
#pragma GCC unroll 16
    for (int i = 0; i < kLanes; ++i) v[i] = load<Vector>(from + i * from_stride);
#pragma GCC unroll 4
    for (int i = 0; i < kLanes; i += kNear) units<1, kNear>(v + i);
#pragma GCC unroll 4
    for (int i = 0; i < kNear; ++i) units<kNear, kLanes>(v + i);
    if (onto) {
#pragma GCC unroll 16
      for (int i = 0; i < kLanes; ++i) v[i] += load<Vector>(onto + i * to_stride);
    }
#pragma GCC unroll 16
    for (int i = 0; i < kLanes; ++i) store(to + i * to_stride, v[i]);
  }

  // `onto` is laid out like the result, and is added to it.
  static void matrix(const T* from, int64_t from_stride, T* to, int64_t to_stride, int64_t rows,
                     int64_t columns, const T* onto = nullptr) {
    if (rows < kLanes || columns < kLanes) {
      for (int64_t i = 0; i < rows; ++i)
        for (int64_t j = 0; j < columns; ++j) {
          const T value = from[i * from_stride + j];
          to[j * to_stride + i] = onto ? value + onto[j * to_stride + i] : value;
        }
      return;
    }
    for (int64_t row = 0; row < rows; row += kLanes) {
      for (int64_t column = 0; column < columns; column += kLanes) {
        // The last square overlaps its neighbour instead of running over the edge.
        const int64_t i = std::min(row, rows - kLanes), j = std::min(column, columns - kLanes);
        const int64_t place = j * to_stride + i;
        square(from + i * from_stride + j, from_stride, to + place, to_stride, onto ? onto + place : nullptr);
      }
    }
  }
};
