// Rows of a factor as a few machine vectors. Included once per instruction set, which defines `vector_bytes`.

template <class T, int Bytes = vector_bytes>
struct VectorOf {
    typedef T type __attribute__((vector_size(Bytes)));
};

template <class T>
using Vector = typename VectorOf<T>::type;

template <class T>
constexpr Index lanes = vector_bytes / sizeof(T);

template <class T>
Index vectors_for(Index width) { return (width + lanes<T> - 1) / lanes<T>; }

template <class T, int Bytes = vector_bytes>
inline T sum(typename VectorOf<T, Bytes>::type v) {
    if constexpr (Bytes == 2 * sizeof(T)) {
        return v[0] + v[1];
    } else {
        typename VectorOf<T, Bytes / 2>::type halves[2];
        std::memcpy(halves, &v, Bytes);
        return sum<T, Bytes / 2>(halves[0] + halves[1]);
    }
}

// Calls `body` with the number of vectors in a row as a constant, so that loops over a row unroll and the
// row stays in registers. The constant 0 stands for any longer row.
template <int Count = 8, class Body>
void specialized(Index count, Body body) {
    if constexpr (Count == 0)
        body(std::integral_constant<int, 0>());
    else if (count == Count)
        body(std::integral_constant<int, Count>());
    else
        specialized<Count - 1>(count, body);
}

// A row held in registers if its length is a constant, and left in memory otherwise.
template <class T, int Count>
struct Held {
    Vector<T>* home;
    Vector<T> copy[Count ? Count : 1];

    explicit Held(Vector<T>* row) : home(row) {
        for (int k = 0; k < Count; ++k) copy[k] = row[k];
    }
    Vector<T>& operator[](Index k) { return Count ? copy[k] : home[k]; }
    void store() {
        for (int k = 0; k < Count; ++k) home[k] = copy[k];
    }
};

// Rows padded with zeros to whole, aligned vectors.
template <class T>
struct Padded {
    Index rows, count;
    Scratch memory;

    Padded(Index rows, Index width)
        : rows(rows), count(vectors_for<T>(width)), memory((rows * count + 1) * vector_bytes) {}

    Vector<T>* row(Index i) const { return memory.as<Vector<T>>() + i * count; }
    void clear(Range range) const { std::memset(row(range.begin), 0, (range.end - range.begin) * count * vector_bytes); }

    // Take this range's rows from `source`, starting at its column `offset`.
    void load(const Matrix& source, Range range, Index offset = 0) const {
        const Index width = std::min(source.width - offset, count * lanes<T>), whole = width / lanes<T>;
        Vector<T> place;
        for (Index lane = 0; lane < lanes<T>; ++lane) place[lane] = T(whole * lanes<T> + lane);
        const auto wanted = place < T(width);
        const T* last = source.row<T>(source.rows - 1) + source.width - lanes<T>;
        for (Index i = range.begin; i < range.end; ++i) {
            const T* from = source.row<T>(i) + offset;
            Vector<T>* to = row(i);
            for (Index k = 0; k < whole; ++k) std::memcpy(to + k, from + k * lanes<T>, vector_bytes);
            if (whole == count) continue;
            // Reading a whole vector and masking it is much faster than a short copy, where that is in bounds.
            Vector<T> tail = {};
            if (from + whole * lanes<T> <= last)
                std::memcpy(&tail, from + whole * lanes<T>, vector_bytes);
            else
                std::memcpy(&tail, from + whole * lanes<T>, (width - whole * lanes<T>) * sizeof(T));
            to[whole] = Vector<T>(decltype(wanted)(tail) & wanted);
        }
    }

    // Write this range's rows, times `scale`, to `target` from its column `offset` on.
    void save(const Matrix& target, Range range, T scale = 1, Index offset = 0) const {
        const Index width = std::min(target.width - offset, count * lanes<T>);
        for (Index i = range.begin; i < range.end; ++i) {
            const T* __restrict from = reinterpret_cast<const T*>(row(i));
            T* __restrict to = target.row<T>(i) + offset;
            for (Index k = 0; k < width; ++k) to[k] = scale * from[k];
        }
    }

    void load_all(const Matrix& source, int parts, Index offset = 0, const T* scales = nullptr) const {
        parallel(parts, [&](int part) {
            const Range share = even_share(rows, part, parts);
            load(source, share, offset);
            for (Index i = share.begin; scales && i < share.end; ++i)
                for (Index k = 0; k < count; ++k) row(i)[k] *= scales[i];
        });
    }
};
