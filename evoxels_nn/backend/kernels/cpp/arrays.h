// Arrays that a kernel owns, and loops that threads share.

#pragma once

#include <algorithm>
#include <cstdint>
#include <memory>

#ifdef __linux__
#include <sys/mman.h>
#endif

// Unwritten at first. A large one asks for huge pages, which are much faster to fault in.
template <typename T>
class Array {
 public:
  Array() = default;

  explicit Array(int64_t size) : values_(new T[size]), size_(size) {
#ifdef MADV_HUGEPAGE
    constexpr uintptr_t kPage = 4096, kHuge = 1 << 22;
    const uintptr_t first = (uintptr_t(data()) + kPage - 1) / kPage * kPage;
    if (size * sizeof(T) >= kHuge) madvise((void*)first, size * sizeof(T) - kPage, MADV_HUGEPAGE);
#endif
  }

  Array(int64_t size, T value) : Array(size) { fill(value); }

  void fill(T value) { std::fill_n(data(), size_, value); }
  T* data() const { return values_.get(); }
  int64_t size() const { return size_; }
  T& operator[](int64_t i) const { return values_[i]; }

 private:
  std::unique_ptr<T[]> values_;
  int64_t size_ = 0;
};

// Runs body(first, stop) on runs of `grain` items. The runs do not depend on the number of threads.
template <typename Body>
void in_runs(int64_t count, int64_t grain, int64_t threads, Body body) {
  const int64_t runs = (count + grain - 1) / grain;
  if (runs == 1) return body(int64_t(0), count);
  if (runs == 0) return;
#pragma omp parallel for num_threads(threads) schedule(guided)
  for (int64_t run = 0; run < runs; ++run) body(run * grain, std::min(count, (run + 1) * grain));
}
