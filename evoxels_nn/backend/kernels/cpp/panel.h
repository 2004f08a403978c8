// A bundle of lines that is transformed together, one line per SIMD lane.

#pragma once

#include <cstdint>

#include "vectors.h"

// Its rows lie in a buffer or in the array itself. A row is two vectors.
template <typename T>
struct Panel {
  typedef T Vector __attribute__((vector_size(kVectorBytes)));
  static constexpr int kLanes = kVectorBytes / sizeof(T), kLines = 2 * kLanes;

  T* data;
  int64_t stride;
  T* operator[](int64_t row) const { return data + row * stride; }
};

// Fetches rows that will be needed next, a few at a time, so that memory and arithmetic overlap.
struct Lookahead {
  const char *first = nullptr, *second = nullptr;
  int64_t rows = 0, row_bytes = 0, stride = 0, outputs_per_row = 1, credit = 0;

  INLINED void advance(int outputs) {
    if (rows == 0) return;
    for (credit += outputs; credit > 0 && rows > 0; credit -= outputs_per_row) {
      for (int64_t byte = 0; byte < row_bytes; byte += 64) {
        __builtin_prefetch(first + byte, 0, 2);
        if (second != first) __builtin_prefetch(second + byte, 0, 2);
      }
      --rows, first += stride, second += stride;
    }
  }
};
