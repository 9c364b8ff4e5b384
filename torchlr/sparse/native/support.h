// What every kernel shares and no instruction set changes: the sparse structure, threads and scratch memory.
#pragma once

#include <algorithm>
#include <atomic>
#include <cmath>
#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <limits>
#include <new>
#include <numeric>
#include <thread>
#include <type_traits>
#include <utility>
#include <vector>

#ifdef __linux__
#include <sys/mman.h>
#endif

#define EXPORT extern "C" __attribute__((visibility("default")))

// For the pieces of an inner loop. GCC inlines all that a flattened function reaches, but Clang only its own calls.
#define INLINED __attribute__((always_inline))
// For what runs once in a pass. A copy of it in every specialization would only take time to compile.
#define SHARED __attribute__((noinline))

using Index = std::int64_t;

struct Context {
    Index threads, item_bytes;
};

enum Outcome { done, out_of_memory, index_out_of_range };

// Runs `body` with a value of the context's element type, and keeps exceptions from reaching Python.
template <class Body>
Outcome with_type(const Context& context, Body body) {
    try {
        return context.item_bytes == 4 ? body(float()) : body(double());
    } catch (const std::exception&) {
        return out_of_memory;
    }
}

// Compressed rows. `pointers` may start anywhere in the other arrays, so a range of rows needs no copy.
struct Pattern {
    Index rows, cols;
    const Index* pointers;
    const std::int32_t* columns;

    Index first() const { return pointers[0]; }
    Index size() const { return pointers[rows] - pointers[0]; }
};

// The entries in a range of columns, which they number from zero.
struct Band {
    Pattern pattern;
    const void *values, *weights;
    Index first_column;
};

// A row-major matrix whose rows may be spaced out.
struct Matrix {
    void* data;
    Index rows, width, stride;

    template <class T>
    T* row(Index i) const { return static_cast<T*>(data) + i * stride; }

    template <class T>
    Matrix part(Index first_row, Index count) const { return {row<T>(first_row), count, width, stride}; }

    // Just past the last number of the rows before `row_end`.
    template <class T>
    T* bound(Index row_end) const { return row<T>(row_end - 1) + width; }
};

struct Range {
    Index begin, end;
};

inline Range even_share(Index count, Index part, Index parts) {
    return {count * part / parts, count * (part + 1) / parts};
}

// Rows that hold an equal share of the entries, so that skewed rows balance.
SHARED inline Range row_share(const Pattern& pattern, int part, int parts) {
    auto boundary = [&](int k) {
        if (k == parts) return pattern.rows;
        const Index entry = pattern.first() + pattern.size() * k / parts;
        return Index(std::lower_bound(pattern.pointers, pattern.pointers + pattern.rows, entry) - pattern.pointers);
    };
    return {boundary(part), boundary(part + 1)};
}

// How many threads `work` operations can keep busy for longer than it takes to wake them.
inline int useful_threads(int threads, Index work) { return int(std::clamp<Index>(work >> 15, 1, threads)); }

// The split into parts never depends on scheduling, which makes results repeatable.
SHARED inline void run_parts(int parts, const void* body, void (*call)(const void*, int)) {
    if (parts == 1) return call(body, 0);
    std::atomic<bool> out_of_memory{false};
    auto guarded = [&](int part) {
        try {
            call(body, part);
        } catch (const std::bad_alloc&) {
            out_of_memory = true;
        }
    };
#ifdef _OPENMP
#pragma omp parallel for num_threads(parts) schedule(static, 1)
    for (int part = 0; part < parts; ++part) guarded(part);
#else
    std::vector<std::thread> others;
    for (int part = 1; part < parts; ++part) others.emplace_back(guarded, part);
    guarded(0);
    for (auto& thread : others) thread.join();
#endif
    if (out_of_memory) throw std::bad_alloc();
}

template <class Body>
void parallel(int parts, const Body& body) {
    run_parts(parts, &body, [](const void* own, int part) { (*static_cast<const Body*>(own))(part); });
}

// Uninitialized memory on a cache-line boundary. Each thread keeps modest buffers between calls, because
// the page faults of a fresh one cost as much as a pass over the data.
class Scratch {
public:
    SHARED explicit Scratch(std::size_t bytes) : block_(acquire(bytes)) {}
    Scratch(const Scratch&) = delete;
    SHARED ~Scratch() {
        Block& spare = pool().smallest();
        if (spare.bytes < block_.bytes && block_.bytes <= largest_kept) std::swap(block_, spare);
        release(block_);
    }

    template <class T>
    T* as() const { return static_cast<T*>(block_.data); }

private:
    static constexpr std::size_t largest_kept = 16 << 20, huge_page = 2 << 20;

    struct Block {
        void* data = nullptr;
        std::size_t bytes = 0;
    };

    struct Pool {
        Block blocks[5];
        Block& smallest() {
            return *std::min_element(blocks, std::end(blocks), [](Block& a, Block& b) { return a.bytes < b.bytes; });
        }
        ~Pool() {
            for (Block& block : blocks) release(block);
        }
    };

    static Pool& pool() {
        thread_local Pool kept;
        return kept;
    }

    static Block acquire(std::size_t bytes) {
        Block *best = nullptr, taken;
        for (Block& block : pool().blocks)
            if (block.data && block.bytes >= bytes && (!best || block.bytes < best->bytes)) best = &block;
        if (!best) return allocate(bytes);
        std::swap(taken, *best);
        return taken;
    }

    // Small pages land unevenly in a cache, so a table that nearly fills it asks for huge ones.
    static Block allocate(std::size_t bytes) {
        const std::size_t alignment = bytes > huge_page / 2 ? huge_page : 64;
        bytes = (bytes / alignment + 1) * alignment;
        void* data;  // Not by aligned `new`, which macOS lacks at the deployment target of most Pythons.
        if (posix_memalign(&data, alignment, bytes)) throw std::bad_alloc();
#ifdef MADV_HUGEPAGE
        if (alignment == huge_page) madvise(data, bytes, MADV_HUGEPAGE);
#endif
        return {data, bytes};
    }

    static void release(Block& block) { std::free(block.data); }

    Block block_;
};
