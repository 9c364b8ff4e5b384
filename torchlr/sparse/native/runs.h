// A row's entries within one panel of columns, singly or in batches. Included once per instruction set.

template <class T>
constexpr int batch_size = std::min<int>(4, lanes<T>);

// `Size` consecutive entries, with the record of each one's column.
template <class T, int Size>
struct Batch {
    Index first;
    Vector<T>* records[Size];

    Numbers<T, Size> read(const T* per_entry) const { return load<T, Size>(per_entry + first); }
    void write(Numbers<T, Size> numbers, T* per_entry) const { store<T, Size>(numbers, per_entry + first); }
    Numbers<T, Size> weighted(Numbers<T, Size> numbers, const T* weights) const {
        return weights ? read(weights) * numbers : numbers;
    }

    // For each entry, the sum of the lanes of `term(record)`.
    template <class Term>
    INLINED Numbers<T, Size> sums_of(Term term) const {
        return sums<T, Size>([&](int k) { return term(records[k]); });
    }

    // Each entry's product of `row` and its record. Side by side, no sum waits for its own last term.
    INLINED Numbers<T, Size> products_with(const Vector<T>* row, Index count) const {
        Vector<T> totals[Size];
#pragma GCC unroll 4
        for (int entry = 0; entry < Size; ++entry) totals[entry] = row[0] * records[entry][0];
        for (Index k = 1; k < count; ++k)
#pragma GCC unroll 4
            for (int entry = 0; entry < Size; ++entry) totals[entry] += row[k] * records[entry][k];
        return sums<T, Size>([&](int entry) { return totals[entry]; });
    }

    // Adds each record's first row, times its entry's number, to `total`, and `row` likewise to its second.
    // Rows too long for the registers are then read and written once for the whole batch.
    INLINED void exchange(Numbers<T, Size> numbers, Vector<T>* total, const Vector<T>* row, Index count) const {
        T spread[Size];
        store<T, Size>(numbers, spread);
        for (Index k = 0; k < count; ++k) {
            Vector<T> gathered = total[k];
            const Vector<T> given = row[k];
#pragma GCC unroll 4
            for (int entry = 0; entry < Size; ++entry) {
                gathered += spread[entry] * records[entry][k];
                records[entry][count + k] += spread[entry] * given;
            }
            total[k] = gathered;
        }
    }

    // Calls `body(number, record)` for each entry.
    template <class Body>
    void each(Numbers<T, Size> numbers, Body body) const {
        T spread[Size];
        store<T, Size>(numbers, spread);
        if constexpr (Size > 1) asm("" : "+m"(spread));  // Filling a vector from memory costs no shuffle.
#pragma GCC unroll 4
        for (int k = 0; k < Size; ++k) body(spread[k], records[k]);
    }
};

// A sum over a run's entries in the precision of `Wide`, kept lane by lane until it is asked for.
template <class T, class Wide = T>
class Total {
public:
    void operator+=(Numbers<T, batch_size<T>> terms) { batched_ += __builtin_convertvector(terms, Lanes); }
    void operator+=(T term) { single_ += term; }
    Wide value() const { return sum<Wide>(batched_) + single_; }

private:
    using Lanes = Numbers<Wide, batch_size<T>>;

    Lanes batched_ = {};
    Wide single_ = 0;
};

// The entries from `begin` to `end`. Column j has a record of `Stride` vectors, the j-th from `origin`.
template <class T, int Stride>
struct Run {
    Index begin, end;
    Index next_begin, last_batch;  // Where the following run starts, and the last place where any batch can.
    const std::int32_t* columns;
    Vector<T>* origin;
    Index runtime_stride;

    // Calls `body(entry, record)`.
    template <class Body>
    void by_entries(Body body) const {
        for (Index entry = begin; entry < end; ++entry) body(entry, record(entry));
    }

    // Calls `body(batch)`, on single entries at the end, and throughout if one record fills the registers.
    // `FetchAhead` is for a body so long that the processor cannot see the next records coming.
    template <bool FetchAhead = true, class Body>
    INLINED void by_batches(Body body) const {
        constexpr int size = batch_size<T>;
        Index entry = begin;
        if constexpr (Stride <= 6)
            for (; entry + size <= end; entry += size) {
                if (FetchAhead) fetch(entry + 12);
                Batch<T, size> batch{entry, {}};
                for (int k = 0; k < size; ++k) batch.records[k] = record(entry + k);
                body(batch);
            }
        for (; entry < end; ++entry) body(Batch<T, 1>{entry, {record(entry)}});
    }

private:
    Vector<T>* record(Index entry) const { return origin + columns[entry] * (Stride ? Stride : runtime_stride); }

    // The records of a later batch, counting on into the following run. Unless it is inlined first, GCC drops a
    // function that only prefetches.
    INLINED void fetch(Index entry) const {
        entry = std::min(entry + ((next_begin - end) & -Index(entry >= end)), last_batch);
        for (int k = 0; k < batch_size<T>; ++k)
            for (int byte = 0; byte < Stride * vector_bytes; byte += 64)
                __builtin_prefetch(reinterpret_cast<const char*>(record(entry + k)) + byte);
    }
};

// The first entry from `begin` on whose column is at least `column`, or `end`. Where a run ends cannot be predicted,
// so the last steps take no branch.
inline Index first_from(const std::int32_t* columns, Index begin, Index end, Index column) {
    if (begin == end) return end;
    while (begin + 63 < end && columns[begin + 63] < column) begin += 63;
    for (Index step = 32; step; step /= 2) begin += step & -Index(columns[std::min(begin + step, end) - 1] < column);
    return std::min(begin, end);
}
