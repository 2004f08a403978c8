// y = start + factor * A x, for a matrix in compressed rows. sparse.py calls this file.

#include <cstdint>

template <typename T>
static void multiply(int64_t rows, const int32_t* starts, const int32_t* columns, const T* values,
                     const T* x, const T* start, T factor, T* y, int64_t threads) {
#pragma omp parallel for num_threads(threads) schedule(static) if (starts[rows] > 16384)
  for (int64_t row = 0; row < rows; ++row) {
    T sum = 0;
    for (int32_t entry = starts[row]; entry < starts[row + 1]; ++entry) {
      sum += values[entry] * x[columns[entry]];
      asm("" : "+r"(entry));  // rows are too short for the vector loop that a compiler would make
    }
    y[row] = (start ? start[row] : 0) + factor * sum;
  }
}

extern "C" void sparse_multiply(int64_t rows, const int32_t* starts, const int32_t* columns,
                                void* values, void* x, void* start, const double* factor, void* y,
                                int64_t item_bytes, int64_t threads) {
  if (item_bytes == 4)
    multiply<float>(rows, starts, columns, (float*)values, (float*)x, (float*)start, *factor, (float*)y, threads);
  else
    multiply<double>(rows, starts, columns, (double*)values, (double*)x, (double*)start, *factor, (double*)y, threads);
}
