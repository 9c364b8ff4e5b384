// One small symmetric block per row, stored as its lower triangle, row by row. Included once per instruction set.

inline Index triangle(Index size) { return size * (size + 1) / 2; }

// Adds Σ w h hᵀ over a run of entries to one tile of a block: `Height` rows from `top`, by one vector of columns.
template <class T, int Height>
inline void add_tile(const std::int32_t* columns, const T* weights, Range run, const Padded<T>& table, Index top,
                     Index k, Vector<T>* square) {
    Vector<T> tile[Height] = {};
    const Vector<T>* rows = table.row(0);
    const Index count = table.count;
    for (Index entry = run.begin; entry < run.end; ++entry) {
        const Vector<T>* h = rows + columns[entry] * count;
        const Vector<T> weighted = weights ? weights[entry] * h[k] : h[k];
        const T* scalars = reinterpret_cast<const T*>(h) + top;
#pragma GCC unroll 16
        for (int a = 0; a < Height; ++a) tile[a] += scalars[a] * weighted;
    }
    for (int a = 0; a < Height; ++a) square[(top + a) * count + k] += tile[a];
}

// Adds Σ w h hᵀ over each row's entries to that row's block.
template <class T>
void add_grams(const Pattern& pattern, const T* weights, const Matrix& H, const Matrix& blocks, int threads) {
    const Index size = H.width;
    const int parts = useful_threads(threads, pattern.size() * size * size / 4);
    const Padded<T> table(H.rows, size);
    table.load_all(H, parts);
    // Long rows go in runs whose columns stay in the first cache for all the tiles.
    const Index longest_run = std::max<Index>(32, (16 << 10) / (table.count * vector_bytes));
    parallel(parts, [&](int part) {
        const Padded<T> square(size, size);
        const Range rows = row_share(pattern, part, parts);
        for (Index i = rows.begin; i < rows.end; ++i) {
            square.clear({0, size});
            for (Index begin = pattern.pointers[i]; begin < pattern.pointers[i + 1]; begin += longest_run) {
                const Range run{begin, std::min(begin + longest_run, pattern.pointers[i + 1])};
                for (Index k = 0; k < table.count; ++k)
                    for (Index top = k * lanes<T>; top < size; top += 12)
                        specialized<12>(std::min<Index>(12, size - top), [&](auto height) {
                            if constexpr (decltype(height)::value > 0)
                                add_tile<T, decltype(height)::value>(pattern.columns, weights, run, table, top, k, square.row(0));
                        });
            }
            T* __restrict block = blocks.row<T>(i);
            for (Index a = 0; a < size; block += ++a) {
                const T* __restrict sums = reinterpret_cast<const T*>(square.row(a));
                for (Index b = 0; b <= a; ++b) block[b] += sums[b];
            }
        }
    });
}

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
