// Rows of a factor as a few machine vectors. Included once per instruction set, which defines `vector_bytes`.

template <class T, int Bytes = vector_bytes>
struct VectorOf {
    typedef T type __attribute__((vector_size(Bytes)));
    typedef T unaligned __attribute__((vector_size(Bytes), aligned(sizeof(T))));
};

template <class T>
using Vector = typename VectorOf<T>::type;

template <class T>
constexpr Index lanes = vector_bytes / sizeof(T);

template <class T>
Index vectors_for(Index width) { return (width + lanes<T> - 1) / lanes<T>; }

// One number for each of `Size` entries that are handled together.
template <class T, int Size>
using Numbers = std::conditional_t<Size == 1, T, typename VectorOf<T, Size * sizeof(T)>::type>;

template <class T, class Wide, std::size_t... Lane>
inline auto add_halves(Wide v, std::index_sequence<Lane...>) {
    using Half = Numbers<T, sizeof...(Lane)>;
    return Half{v[Lane]...} + Half{v[sizeof...(Lane) + Lane]...};
}

// Adds halves of a vector until `Size` lanes are left.
template <class T, int Size = 1, class Wide>
inline Numbers<T, Size> sum(Wide v) {
    if constexpr (sizeof v == Size * sizeof(T))
        return v;
    else
        return sum<T, Size>(add_halves<T>(v, std::make_index_sequence<sizeof v / sizeof(T) / 2>()));
}

// Of each pair of lanes that are `Gap` apart, the lower (or upper) lane of `a` and then the same lane of `b`.
template <int Gap, bool Upper, class Wide, std::size_t... Lane>
inline Wide interleave(Wide a, Wide b, std::index_sequence<Lane...>) {
    return Wide{(Lane & Gap ? b : a)[Upper ? Lane | Gap : Lane & ~Gap]...};
}

// Adds lanes that are `Gap` apart. Those of `a` end up in the lower lane of each pair, and those of `b` in the upper.
template <int Gap, class Wide, std::size_t... Lane>
inline Wide fold(Wide a, Wide b, std::index_sequence<Lane...>) {
    return Wide{(Lane & Gap ? b : a)[Lane]...} + Wide{(Lane & Gap ? b : a)[Lane ^ Gap]...};
}

// Transposes a square of vectors in place, by swapping ever larger squares across its diagonal.
template <class T, int Gap = 1>
INLINED inline void transpose_square(Vector<T>* square) {
    if constexpr (Gap < lanes<T>) {
        constexpr auto all = std::make_index_sequence<lanes<T>>();
#pragma GCC unroll 16
        for (int k = 0; k < lanes<T>; ++k) {
            if (k & Gap) continue;
            const Vector<T> a = square[k], b = square[k + Gap];
            square[k] = interleave<Gap, false>(a, b, all);
            square[k + Gap] = interleave<Gap, true>(a, b, all);
        }
        transpose_square<T, 2 * Gap>(square);
    }
}

// Lane k is the sum of `term(k)`. Folding the vectors into each other takes far fewer shuffles than a sum for each.
template <class T, int Size, class Term>
INLINED inline Numbers<T, Size> sums(Term term) {
    constexpr auto all = std::make_index_sequence<lanes<T>>();
    if constexpr (Size == 1)
        return sum<T>(term(0));
    else if constexpr (Size == 2)
        return sum<T, 2>(fold<1>(term(0), term(1), all));
    else
        return sum<T, 4>(fold<2>(fold<1>(term(0), term(1), all), fold<1>(term(2), term(3), all), all));
}

template <int Value>
using Constant = std::integral_constant<int, Value>;

// Calls `body` with the number of vectors in a row as a constant, so that loops over a row unroll and the
// row stays in registers. The constant 0 stands for any longer row.
template <int Count, class Body>
void specialized(Index count, Body body) {
    if constexpr (Count == 0)
        body(Constant<0>());
    else if (count == Count)
        body(Constant<Count>());
    else
        specialized<Count - 1>(count, body);
}

// Not by memcpy, which GCC splits into pieces as narrow as the baseline's vectors.
template <class T, int Size = lanes<T>>
inline Numbers<T, Size> load(const T* from) {
    if constexpr (Size == 1)
        return *from;
    else
        return *reinterpret_cast<const typename VectorOf<T, Size * sizeof(T)>::unaligned*>(from);
}

template <class T, int Size = lanes<T>>
inline void store(Numbers<T, Size> numbers, T* to) {
    if constexpr (Size == 1)
        *to = numbers;
    else
        *reinterpret_cast<typename VectorOf<T, Size * sizeof(T)>::unaligned*>(to) = numbers;
}

// The vector at `from`, with zeros for any part of it beyond `bound`.
template <class T>
inline Vector<T> load(const T* from, const T* bound) {
    if (from + lanes<T> <= bound) return load(from);
    Vector<T> part = {};
    std::memcpy(&part, from, (bound - from) * sizeof(T));
    return part;
}

template <class T>
inline void store(Vector<T> v, T* to, const T* bound) {
    if (to + lanes<T> <= bound) return store<T>(v, to);
    const Vector<T> in_memory = v;  // Only this rare path should keep the vector out of its register.
    std::memcpy(to, &in_memory, (bound - to) * sizeof(T));
}

// Moves rows of `width` numbers between a matrix and whole vectors. Reading or adding a whole vector and masking
// it is much faster than a short copy, so that is done wherever the vector lies within bounds.
template <class T, int Count>
struct Layout {
    static constexpr bool is_long = Count == 0;
    Index width, runtime_count;
    decltype(Vector<T>() < T()) in_last, in_first;

    explicit Layout(Index width) : width(width), runtime_count(vectors_for<T>(width)) {
        Vector<T> place;
        for (Index lane = 0; lane < lanes<T>; ++lane) place[lane] = T(lane);
        in_last = place < T(width - (runtime_count - 1) * lanes<T>);
        in_first = place >= T(padding());
    }

    Index padding() const { return runtime_count * lanes<T> - width; }
    Index count() const { return Count ? Count : runtime_count; }
    Vector<T> masked(Vector<T> last) const { return Vector<T>(decltype(in_last)(last) & in_last); }

    void read(const T* from, const T* bound, Vector<T>* to) const {
        const Index last = count() - 1;
        for (Index k = 0; k < last; ++k) to[k] = load(from + k * lanes<T>);
        to[last] = masked(load<T>(from + last * lanes<T>, bound));
    }

    // The same with the padding in front. Nothing before `start` is touched.
    void read_right(const T* from, const T* start, Vector<T>* to) const {
        for (Index k = 1; k < count(); ++k) to[k] = load(from + k * lanes<T> - padding());
        if (from - start >= padding()) {
            to[0] = Vector<T>(decltype(in_first)(load(from - padding())) & in_first);
        } else {
            T numbers[lanes<T>] = {};
            std::copy_n(from, lanes<T> - padding(), numbers + padding());
            to[0] = load(numbers);
        }
    }

    void add(const Vector<T>* from, T scale, T* to, const T* bound) const {
        const Index last = count() - 1;
        for (Index k = 0; k < last; ++k, to += lanes<T>) store<T>(load(to) + scale * from[k], to);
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
