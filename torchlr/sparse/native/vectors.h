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

// The vector at `from`, with zeros for any part of it beyond `bound`.
template <class T>
inline Vector<T> load(const T* from, const T* bound) {
    if (from + lanes<T> <= bound) {
        Vector<T> whole;
        std::memcpy(&whole, from, vector_bytes);
        return whole;
    }
    Vector<T> part = {};
    std::memcpy(&part, from, (bound - from) * sizeof(T));
    return part;
}

template <class T>
inline void store(Vector<T> v, T* to, const T* bound) {
    if (to + lanes<T> <= bound) return void(std::memcpy(to, &v, vector_bytes));
    const Vector<T> in_memory = v;  // Only this rare path should keep the vector out of its register.
    std::memcpy(to, &in_memory, (bound - to) * sizeof(T));
}

// Moves rows of `width` numbers between a matrix and whole vectors. Reading or adding a whole vector and masking
// it is much faster than a short copy, so that is done wherever the vector lies within bounds.
template <class T, int Count>
struct Layout {
    Index width, runtime_count;
    decltype(Vector<T>() < T()) in_last;

    explicit Layout(Index width) : width(width), runtime_count(vectors_for<T>(width)) {
        Vector<T> place;
        for (Index lane = 0; lane < lanes<T>; ++lane) place[lane] = T(lane);
        in_last = place < T(width - (runtime_count - 1) * lanes<T>);
    }

    Index count() const { return Count ? Count : runtime_count; }
    Vector<T> masked(Vector<T> last) const { return Vector<T>(decltype(in_last)(last) & in_last); }

    void read(const T* from, const T* bound, Vector<T>* to) const {
        const Index last = count() - 1;
        for (Index k = 0; k < last; ++k) std::memcpy(to + k, from + k * lanes<T>, vector_bytes);
        to[last] = masked(load<T>(from + last * lanes<T>, bound));
    }

    void add(const Vector<T>* from, T scale, T* to, const T* bound) const {
        const Index last = count() - 1;
        for (Index k = 0; k < last; ++k, to += lanes<T>) {
            Vector<T> total;
            std::memcpy(&total, to, vector_bytes);
            total += scale * from[k];
            std::memcpy(to, &total, vector_bytes);
        }
        store<T>(load<T>(to, bound) + masked(scale * from[last]), to, bound);
    }
};

// One row's vectors: in registers if their count is a constant, and otherwise in `spare` memory.
template <class T, int Count>
struct Row {
    Vector<T> own[Count ? Count : 1];
    Vector<T>* spare;

    Vector<T>* data() { return Count ? own : spare; }
    Vector<T>& operator[](Index k) { return data()[k]; }
};
