// One small symmetric block per row, stored as its lower triangle, row by row. Included once per instruction set.

inline Index triangle(Index size) { return size * (size + 1) / 2; }

// Replaces A by A⁻¹, for as many blocks at once as a vector has lanes: A = L Lᵀ, then L⁻¹, then L⁻ᵀ L⁻¹.
// A variable whose pivot is lost to rounding is dropped, so a singular block gives a generalized inverse.
template <class T>
void invert_lanes(Vector<T>* A, Index size) {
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
void invert_blocks(const Matrix& blocks, Index size, const T* scales, const T* shift, int threads) {
    const int parts = useful_threads(threads, blocks.rows * blocks.width * 4);
    parallel(parts, [&](int part) {
        const Scratch memory(blocks.width * vector_bytes);
        Vector<T>* A = memory.as<Vector<T>>();
        const Range share = even_share(blocks.rows, part, parts);
        for (Index first = share.begin; first < share.end; first += lanes<T>) {
            const Index used = std::min(lanes<T>, share.end - first);
            Vector<T> scale;
            for (Index lane = 0; lane < lanes<T>; ++lane) {
                const Index i = first + std::min(lane, used - 1);
                const T* block = blocks.row<T>(i);
                for (Index k = 0; k < blocks.width; ++k) A[k][lane] = block[k];
                scale[lane] = scales ? scales[i] : 1;
            }
            for (Index k = 0; k < blocks.width; ++k) A[k] = A[k] * scale + shift[k];
            invert_lanes<T>(A, size);
            for (Index lane = 0; lane < used; ++lane) {
                T* block = blocks.row<T>(first + lane);
                for (Index k = 0; k < blocks.width; ++k) block[k] = A[k][lane];
            }
        }
    });
}

// Each block times its own row of `vectors`.
template <class T>
void apply_blocks(const Matrix& blocks, const Matrix& vectors, const Matrix& out, int threads) {
    const Index size = vectors.width;
    const int parts = useful_threads(threads, blocks.rows * blocks.width * 2);
    parallel(parts, [&](int part) {
        const Scratch memory((blocks.width + 2 * size) * vector_bytes);
        Vector<T>*A = memory.as<Vector<T>>(), *x = A + blocks.width, *y = x + size;
        const Range share = even_share(blocks.rows, part, parts);
        for (Index first = share.begin; first < share.end; first += lanes<T>) {
            const Index used = std::min(lanes<T>, share.end - first);
            for (Index lane = 0; lane < lanes<T>; ++lane) {
                const Index i = first + std::min(lane, used - 1);
                const T *block = blocks.row<T>(i), *vector = vectors.row<T>(i);
                for (Index k = 0; k < blocks.width; ++k) A[k][lane] = block[k];
                for (Index k = 0; k < size; ++k) x[k][lane] = vector[k];
            }
            for (Index a = 0; a < size; ++a) {
                const Vector<T>* row = A + triangle(a);
                Vector<T> value = row[a] * x[a];
                for (Index b = 0; b < a; ++b) {
                    value += row[b] * x[b];
                    y[b] += row[b] * x[a];
                }
                y[a] = value;
            }
            for (Index lane = 0; lane < used; ++lane) {
                T* result = out.row<T>(first + lane);
                for (Index k = 0; k < size; ++k) result[k] = y[k][lane];
            }
        }
    });
}
