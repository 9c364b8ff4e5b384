// The order in which a thread visits its entries. Included once per instruction set.
//
// A pass costs what its reads at random columns cost. So columns are taken in panels, and a thread copies what it
// needs of one panel, padded to whole vectors, to where it stays in cache while all of the thread's rows go by.

// Every thread copies every column, so more threads than entries per column would not help.
inline int walking_threads(const Pattern& pattern, Index width, int threads) {
    return int(std::clamp<Index>(pattern.size() / (pattern.cols + 1), 1, useful_threads(threads, pattern.size() * width)));
}

// One thread's rows, with a record for each column of a panel. A record of `Stride` vectors (0 stands for any long one)
// has room for `Slots` rows, one or two. Where two rows fit in an odd number of vectors they share the middle one:
// the first lies flush left and the second flush right.
template <class T, int Stride, int Slots>
class Walk {
    static constexpr int Count = (Stride + Slots - 1) / Slots;
    static constexpr bool shares = Stride % Slots;

public:
    const Layout<T, Count> layout;
    const Range rows;

    Walk(const Pattern& pattern, Index width, int part, int parts)
        : layout(width), rows(row_share(pattern, part, parts)), pattern_(pattern), panels_(count_panels()),
          memory_(((pattern.cols / panels_ + 1) * stride() + spare_vectors() + 1) * vector_bytes) {}

    Index stride() const { return Stride ? Stride : Slots * layout.count(); }
    Vector<T>* second(Vector<T>* record) const { return record + stride() - layout.count(); }
    const T* second_numbers(Vector<T>* record) const { return (const T*)second(record) + shares * layout.padding(); }

    // Row i of a matrix, in line with a record's first or second row, or zeros. A kernel may hold two, numbered 0 and 1.
    Row<T, Count> row(int number, const Matrix& from, Index i) const {
        Row<T, Count> held = spare_row(number);
        layout.read(from.row<T>(i), from.bound<T>(from.rows), held.data());
        return held;
    }
    Row<T, Count> as_second(Row<T, Count> held, const Matrix& from, Index i) const {
        if (shares) layout.read_right(from.row<T>(i), from.row<T>(0), held.data());
        return held;
    }
    Row<T, Count> zeros(int number) const {
        Row<T, Count> held = spare_row(number);
        clear(held.data());
        return held;
    }

    void clear(Vector<T>* slot) const {
        for (Index k = 0; k < layout.count(); ++k) slot[k] = Vector<T>{};
    }
    void copy(const Matrix& from, Index j, Vector<T>* slot) const {
        layout.read(from.row<T>(j), from.bound<T>(from.rows), slot);
    }

    // For each panel: `enter(column, record)`, then `visit(row, run)`, then `leave(column, record)`.
    // `stream`, if not null, is an array that `visit` reads at each entry.
    template <class Enter, class Visit, class Leave>
    INLINED void go(const T* stream, Enter enter, Visit visit, Leave leave) const {
        constexpr Index runs_ahead = 5;
        const Index count = rows.end - rows.begin, *pointers = pattern_.pointers + rows.begin;
        const Index last_batch = pointers[count] - batch_size<T>;
        const std::int32_t* columns = pattern_.columns;
        // Skipping from row to row, or missing the cache for records, defeats the processor's own prefetching.
        const bool scattered = table_bytes() > cache_bytes;
        const Scratch cursor_memory((count + runs_ahead) * sizeof(Index));
        Index* const cursors = cursor_memory.as<Index>();
        std::fill_n(std::copy_n(pointers, count, cursors), runs_ahead, pointers[count]);
        for (Index panel = 0; panel < panels_; ++panel) {
            const Range span = even_share(pattern_.cols, panel, panels_);
            Vector<T>* const origin = memory_.as<Vector<T>>() + spare_vectors() - span.begin * stride();
            auto end_of = [&](Index k) {
                const Index row_end = pointers[std::min(k + 1, count)];
                return panel + 1 == panels_ ? row_end : first_from(columns, cursors[k], row_end, span.end);
            };
            for (Index j = span.begin; j < span.end; ++j) enter(j, origin + j * stride());
            for (Index k = 0, end = end_of(0); k < count; ++k) {
                if (scattered) {
                    const Index ahead = cursors[k + runs_ahead];
                    for (int step = 0; step < 64; step += 16) __builtin_prefetch(columns + ahead + step);
                    for (int step = 0; stream && step < 32; step += 64 / sizeof(T))
                        __builtin_prefetch(stream + ahead + step, 0, 2);
                }
                const Run<T, Stride> run{cursors[k], end, cursors[k + 1], last_batch, columns, origin, stride()};
                cursors[k] = end;
                end = end_of(k + 1);  // Early, so that it is known by the time it is needed.
                visit(rows.begin + k, run);
            }
            for (Index j = span.begin; j < span.end; ++j) leave(j, origin + j * stride());
        }
    }

    template <class Enter, class Visit>
    INLINED void go(const T* stream, Enter enter, Visit visit) const {
        go(stream, enter, visit, [](Index, Vector<T>*) {});
    }

private:
    static constexpr Index cache_bytes = 13 << 17;  // Four fifths of a core's 2 MB.

    Index table_bytes() const { return pattern_.cols * stride() * vector_bytes; }

    // As many as make a panel fit in cache, unless that makes the runs too short to be worth starting.
    Index count_panels() const {
        constexpr Index shortest_run = 16;
        const Index size = pattern_.pointers[rows.end] - pattern_.pointers[rows.begin];
        const Index most = std::max<Index>(1, size / ((rows.end - rows.begin) * shortest_run + 1));
        return std::min(table_bytes() / cache_bytes + 1, most);
    }

    Index spare_vectors() const { return 2 * layout.count(); }

    Row<T, Count> spare_row(int number) const {
        Row<T, Count> held;
        held.spare = memory_.as<Vector<T>>() + number * layout.count();
        return held;
    }

    const Pattern pattern_;
    const Index panels_;
    const Scratch memory_;
};

// Runs `body(walk, part)` on each thread, specialized for the width.
template <class T, int Slots, int MostVectors = 8, class Body>
void walk_in_parallel(const Pattern& pattern, Index width, int parts, Body body) {
    auto with_stride = [&](auto stride) {
        parallel(parts, [&](int part) __attribute__((flatten)) {
            Body own = body;  // A copy that no store can alias, so what it captured stays in registers.
            own(Walk<T, decltype(stride)::value, Slots>(pattern, width, part, parts), part);
        });
    };
    specialized<std::min(MostVectors, most_specialized)>(vectors_for<T>(width), [&](auto count) {
        constexpr int apart = Slots * decltype(count)::value;
        // In a longer record, sharing a vector saves too little to be worth compiling.
        if constexpr (Slots == 2 && apart > 0 && apart <= 6)
            if (vectors_for<T>(2 * width) < apart) return with_stride(Constant<apart - 1>());
        with_stride(Constant<apart>());
    });
}
