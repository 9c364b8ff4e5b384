// One small symmetric block per row, stored as its lower triangle, row by row. Included once per instruction set.

inline Index triangle(Index size) { return size * (size + 1) / 2; }

// Some rows of a matrix, one to a lane, so that a formula written for one block works on all of them at once.
// The last row fills any spare lanes.
template <class T>
class Lanes {
public:
    Lanes(Index first, Index end) : first_(first), used_(std::min(lanes<T>, end - first)) {}

    Index row(Index lane) const { return first_ + std::min(lane, used_ - 1); }

    // How many vectors `read` fills and `write` looks at.
    static Index room(Index width) { return vectors_for<T>(width) * lanes<T>; }

    void read(const Matrix& from, Vector<T>* to) const {
        const T* bound = from.bound<T>(first_ + used_);
        for (Index k = 0; k < from.width; k += lanes<T>) {
            Vector<T> square[lanes<T>];
#pragma GCC unroll 16
            for (Index lane = 0; lane < lanes<T>; ++lane) square[lane] = load<T>(from.row<T>(row(lane)) + k, bound);
            transpose_square<T>(square);
#pragma GCC unroll 16
            for (Index lane = 0; lane < lanes<T>; ++lane) to[k + lane] = square[lane];
        }
    }

    // To contiguous rows. Their ends come first, so that what those spill into the next row is overwritten.
    void write(const Vector<T>* from, const Matrix& to) const {
        T* bound = to.bound<T>(first_ + used_);
        for (Index k = room(to.width) - lanes<T>; k >= 0; k -= lanes<T>) {
            Vector<T> square[lanes<T>];
#pragma GCC unroll 16
            for (Index lane = 0; lane < lanes<T>; ++lane) square[lane] = from[k + lane];
            transpose_square<T>(square);
#pragma GCC unroll 16
            for (Index lane = 0; lane < lanes<T>; ++lane)
                if (lane < used_) store<T>(square[lane], to.row<T>(first_ + lane) + k, bound);
        }
    }

private:
    const Index first_, used_;
};

// Replaces A by A⁻¹, for as many blocks at once as a vector has lanes: A = L Lᵀ, then L⁻¹, then L⁻ᵀ L⁻¹.
// A variable whose pivot is lost to rounding is dropped, so a singular block gives a generalized inverse.
// `log_dets`, unless null, gets each inverse's log determinant over the variables that are kept.
template <class T>
void invert_lanes(Vector<T>* A, Index size, T* log_dets) {
    constexpr T rounding = 4 * std::numeric_limits<T>::epsilon();
    for (Index i = 0; i < size; ++i) {
        Vector<T>* row = A + triangle(i);
        Vector<T> pivot = row[i];
        for (Index j = 0; j < i; ++j) {
            const Vector<T>* above = A + triangle(j);
            Vector<T> value = row[j];
            for (Index k = 0; k < j; ++k) value -= row[k] * above[k];
            row[j] = value * above[j];
            pivot -= row[j] * row[j];
        }
        for (Index lane = 0; lane < lanes<T>; ++lane) {
            const T floor = row[i][lane] * rounding * T(size);
            row[i][lane] = pivot[lane] > floor ? 1 / std::sqrt(pivot[lane]) : 0;
        }
    }
    for (Index lane = 0; log_dets && lane < lanes<T>; ++lane) {
        double sum = 0, product = 1;
        for (Index i = 0; i < size; ++i) {
            const T root = A[triangle(i) + i][lane];
            if (root > 0) product *= root;
            // A logarithm is slow, so one serves as many factors as cannot overflow.
            if (i % 8 == 7 || i + 1 == size) sum += std::log(product), product = 1;
        }
        log_dets[lane] = T(2 * sum);
    }
    for (Index i = 1; i < size; ++i) {
        Vector<T>* row = A + triangle(i);
        for (Index j = 0; j < i; ++j) {
            Vector<T> value = {};
            for (Index k = j, place = triangle(j) + j; k < i; place += ++k) value -= row[k] * A[place];
            row[j] = value * row[i];
        }
    }
    for (Index i = 0; i < size; ++i)
        for (Index j = 0; j <= i; ++j) {
            Vector<T> value = {};
            for (Index k = i, start = triangle(i); k < size; start += ++k) value += A[start + i] * A[start + j];
            A[triangle(i) + j] = value;
        }
}

// Replaces each block A by (s A + shift)⁻¹, with its own s from `scales` (1 if null).
template <class T>
void invert_blocks(const Matrix& blocks, Index size, const T* scales, const T* shift, T* log_dets, int threads) {
    const int parts = useful_threads(threads, blocks.rows * blocks.width * 4);
    parallel(parts, [&](int part) {
        const Scratch memory(Lanes<T>::room(blocks.width) * vector_bytes);
        Vector<T>* A = memory.as<Vector<T>>();
        const Range share = even_share(blocks.rows, part, parts);
        for (Index first = share.begin; first < share.end; first += lanes<T>) {
            const Lanes<T> rows(first, share.end);
            Vector<T> scale;
            for (Index lane = 0; lane < lanes<T>; ++lane) scale[lane] = scales ? scales[rows.row(lane)] : 1;
            rows.read(blocks, A);
            for (Index k = 0; k < blocks.width; ++k) A[k] = A[k] * scale + shift[k];
            T found[lanes<T>];
            invert_lanes<T>(A, size, log_dets ? found : nullptr);
            for (Index lane = 0; log_dets && lane < lanes<T>; ++lane) log_dets[rows.row(lane)] = found[lane];
            rows.write(A, blocks);
        }
    });
}

// Each block times its own row of `vectors`.
template <class T>
void apply_blocks(const Matrix& blocks, const Matrix& vectors, const Matrix& out, int threads) {
    const Index size = vectors.width;
    const int parts = useful_threads(threads, blocks.rows * blocks.width * 2);
    parallel(parts, [&](int part) {
        const Index block_room = Lanes<T>::room(blocks.width), vector_room = Lanes<T>::room(size);
        const Scratch memory((block_room + 2 * vector_room) * vector_bytes);
        Vector<T>*A = memory.as<Vector<T>>(), *x = A + block_room, *y = x + vector_room;
        const Range share = even_share(blocks.rows, part, parts);
        for (Index first = share.begin; first < share.end; first += lanes<T>) {
            const Lanes<T> rows(first, share.end);
            rows.read(blocks, A);
            rows.read(vectors, x);
            for (Index a = 0; a < size; ++a) {
                const Vector<T>* row = A + triangle(a);
                Vector<T> value = row[a] * x[a];
                for (Index b = 0; b < a; ++b) {
                    value += row[b] * x[b];
                    y[b] += row[b] * x[a];
                }
                y[a] = value;
            }
            rows.write(y, out);
        }
    });
}
