// SIMD vectors as wide as the CPU has them.

#pragma once

#include <cstring>

// For what must become part of the loop that calls it.
#define INLINED __attribute__((always_inline))

#if defined(__AVX512F__)
constexpr int kVectorBytes = 64;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32;
#else
constexpr int kVectorBytes = 16;
#endif

template <typename V, typename T>
inline V load(const T* from) {
  V value;
  std::memcpy(&value, from, sizeof(V));
  return value;
}

template <typename V, typename T>
inline void store(T* to, V value) { std::memcpy(to, &value, sizeof(V)); }
