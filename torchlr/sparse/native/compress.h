// Building compressed rows by a stable counting sort.
#pragma once

#include "support.h"

// Entries to be sorted: arrays that travel with them, before and after. `weights` may be null.
struct Cargo {
    const void *values, *weights;
    Index* pointers;
    std::int32_t* columns;
    void *sorted_values, *sorted_weights;
};

// `visit(part, emit)` calls `emit(entry, key, other)` for its share of the entries, in order. Indices are
// checked here too, since the arrays may be the user's own, changed since they were validated.
template <class Word, class Visit>
bool counting_sort(Index keys, Index others, int parts, const Cargo& cargo, Visit visit) {
    std::vector<Index> offsets(keys * parts);
    std::atomic<bool> valid{true};
    parallel(parts, [&](int part) {
        Index* counts = offsets.data() + part * keys;
        visit(part, [&](Index, Index key, Index other) {
            if (std::uint64_t(key) < std::uint64_t(keys) && std::uint64_t(other) < std::uint64_t(others))
                ++counts[key];
            else
                valid = false;
        });
    });
    if (!valid) return false;
    Index total = 0;
    for (Index key = 0; key < keys; ++key) {
        cargo.pointers[key] = total;
        for (int part = 0; part < parts; ++part) {
            const Index count = offsets[part * keys + key];
            offsets[part * keys + key] = total;
            total += count;
        }
    }
    cargo.pointers[keys] = total;
    parallel(parts, [&](int part) {
        Index* next = offsets.data() + part * keys;
        const Word *values = static_cast<const Word*>(cargo.values), *weights = static_cast<const Word*>(cargo.weights);
        Word *to_values = static_cast<Word*>(cargo.sorted_values), *to_weights = static_cast<Word*>(cargo.sorted_weights);
        std::int32_t* columns = cargo.columns;
        visit(part, [=](Index entry, Index key, Index other) {
            const Index place = next[key]++;
            columns[place] = std::int32_t(other);
            to_values[place] = values[entry];
            if (weights) to_weights[place] = weights[entry];
            // There are more write streams than the processor follows by itself.
            __builtin_prefetch(columns + place + 8, 1, 2);
            __builtin_prefetch(to_values + place + 8, 1, 2);
        });
    });
    return true;
}

inline int sorting_threads(int threads, Index count, Index keys) {
    return int(std::clamp<Index>(count / (keys + 1), 1, useful_threads(threads, count)));
}

template <class Word, class Id>
bool compress(const Id* rows, const Id* cols, Index count, Index n, Index m, const Cargo& cargo, int threads) {
    const int parts = sorting_threads(threads, count, n);
    return counting_sort<Word>(n, m, parts, cargo, [=](int part, auto emit) {
        const Range share = even_share(count, part, parts);
        for (Index entry = share.begin; entry < share.end; ++entry) emit(entry, rows[entry], cols[entry]);
    });
}

template <class Word>
bool transpose(const Pattern pattern, const Cargo& cargo, int threads) {
    const int parts = sorting_threads(threads, pattern.size(), pattern.cols);
    return counting_sort<Word>(pattern.cols, pattern.rows, parts, cargo, [=](int part, auto emit) {
        const Range share = row_share(pattern, part, parts);
        for (Index i = share.begin; i < share.end; ++i)
            for (Index entry = pattern.pointers[i], end = pattern.pointers[i + 1]; entry < end; ++entry)
                emit(entry, pattern.columns[entry], i);
    });
}

template <class Id>
bool in_row_order(const Id* rows, const Id* cols, Index count) {
    for (Index begin = 1; begin < count; begin += 4096) {
        bool descends = false;
        for (Index e = begin, end = std::min(begin + 4096, count); e < end; ++e)
            descends |= (rows[e] < rows[e - 1]) | ((rows[e] == rows[e - 1]) & (cols[e] < cols[e - 1]));
        if (descends) return false;
    }
    return true;
}
