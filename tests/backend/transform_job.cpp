// Runs `transform_axes` on each case in its input, for a processor on which Python cannot load it.
// test_compilers.py writes the cases.

#include <cstdio>
#include <deque>

#include "lines.cpp"

static int64_t next_number() {
  int64_t number;
  return std::fread(&number, sizeof number, 1, stdin) ? number : 0;
}

int main() {
  while (const int64_t item_bytes = next_number()) {
    std::deque<std::vector<char>> arrays;
    const auto next_array = [&] {
      std::vector<char>& array = arrays.emplace_back(next_number());
      return std::fread(array.data(), 1, array.size(), stdin) ? array.data() : nullptr;
    };
    std::vector<Axis> axes(next_number());
    for (Axis& axis : axes)
      axis = {next_number(), next_number(), (int32_t*)next_array(), next_array(), next_number()};
    char* values = next_array();
    std::vector<char> result(arrays.back().size());
    transform_axes(values, result.data(), item_bytes, result.size() / item_bytes, axes.data(),
                   axes.size(), 2);
    std::fwrite(result.data(), 1, result.size(), stdout);
  }
}
