// Passes over the observed entries. Included once per instruction set.

// Calls `body(row, entries)` for each row's entries within one panel of columns after another. Panels are
// narrow enough for the data touched per column to stay in cache, unless the runs of entries would get short.
template <class Body>
inline void for_each_run(const Pattern& pattern, Range rows, Index bytes_per_column, Body body) {
    constexpr Index cache_bytes = 1 << 20, shortest_run = 16;
    const Index* pointers = pattern.pointers;
    const Index count = rows.end - rows.begin, size = pointers[rows.end] - pointers[rows.begin];
    const Index panels = std::min(pattern.cols * bytes_per_column / cache_bytes + 1, size / (count * shortest_run + 1));
    if (panels <= 1) {
        for (Index i = rows.begin; i < rows.end; ++i) body(i, Range{pointers[i], pointers[i + 1]});
        return;
    }
    std::vector<Index> cursors(pointers + rows.begin, pointers + rows.end);
    for (Index panel = 1; panel <= panels; ++panel) {
        const Index limit = pattern.cols * panel / panels;
        for (Index i = rows.begin; i < rows.end; ++i) {
            Index& cursor = cursors[i - rows.begin];
            Index end = panel == panels ? pointers[i + 1] : cursor;
            for (Index left = pointers[i + 1] - end; left > 0;) {
                const Index half = left / 2;
                const bool before = pattern.columns[end + half] < limit;
                end += before ? left - half : 0;
                left = half;
            }
            body(i, Range{cursor, end});
            cursor = end;
        }
    }
}

// Each thread sums its own copy of a column-wise result. Threads beyond the mean entries per column would
// spend longer on their copies than on their entries.
template <class T>
struct ColumnSums {
    Index cols;
    int parts;
    Padded<T> copies;

    ColumnSums(const Pattern& pattern, Index width, int threads)
        : cols(pattern.cols),
          parts(int(std::clamp<Index>(pattern.size() / (cols + 1), 1, useful_threads(threads, pattern.size() * width)))),
          copies(cols * parts, width) {}

    Vector<T>* cleared(int part) const {
        copies.clear({part * cols, (part + 1) * cols});
        return copies.row(part * cols);
    }

    void save(const Matrix& target, T scale) const {
        parallel(parts, [&](int part) {
            const Range share = even_share(cols, part, parts);
            Vector<T>* total = copies.row(0);
            for (int other = 1; other < parts; ++other) {
                const Vector<T>* copy = copies.row(other * cols);
                for (Index k = share.begin * copies.count; k < share.end * copies.count; ++k) total[k] += copy[k];
            }
            copies.save(target, share, scale);
        });
    }
};

// Σ w (g·h − y)² and its gradients in G and H.
template <class T>
void squared_error(const Pattern& pattern, const T* values, const T* weights, const Matrix& G, const Matrix& H,
                   const Matrix& G_gradient, const Matrix& H_gradient, double* total, int threads) {
    const ColumnSums<T> column_sums(pattern, G.width, threads);
    const int parts = column_sums.parts;
    const Padded<T> left(G.rows, G.width), right(H.rows, H.width), row_sums(G.rows, G.width);
    right.load_all(H, parts);
    std::vector<double> losses(parts);
    specialized(left.count, [&](auto constant) {
        parallel(parts, [&](int part) {
            constexpr int Count = decltype(constant)::value;
            const Index count = Count ? Count : left.count;
            const Range rows = row_share(pattern, part, parts);
            const std::int32_t* columns = pattern.columns;
            const Vector<T>* table = right.row(0);
            Vector<T>* sums = column_sums.cleared(part);
            left.load(G, rows);
            row_sums.clear(rows);
            double loss = 0;
            for_each_run(pattern, rows, 2 * count * vector_bytes, [&, values, weights](Index i, Range run) {
                Held<T, Count> g(left.row(i)), g_sum(row_sums.row(i));
                double run_loss = 0;
                for (Index entry = run.begin; entry < run.end; ++entry) {
                    const Vector<T>* h = table + columns[entry] * count;
                    Vector<T>* h_sum = sums + columns[entry] * count;
                    Vector<T> product = g[0] * h[0];
                    for (Index k = 1; k < count; ++k) product += g[k] * h[k];
                    const T residual = sum<T>(product) - values[entry];
                    const T weighted = weights ? weights[entry] * residual : residual;
                    run_loss += weighted * residual;
                    for (Index k = 0; k < count; ++k) {
                        g_sum[k] += weighted * h[k];
                        h_sum[k] += weighted * g[k];
                    }
                }
                g_sum.store();
                loss += run_loss;
            });
            row_sums.save(G_gradient, rows, 2);
            losses[part] = loss;
        });
    });
    column_sums.save(H_gradient, 2);
    *total = 0;
    for (double loss : losses) *total += loss;
}

// Along (G + t A, H + t B) a residual is r + t a + t² b. Gives Σ w (r a, a², r b, a b, b²), or with null
// `values` only Σ w a², which is all that a linearized step needs.
template <class T>
void line_sums(const Pattern& pattern, const T* values, const T* weights, const Matrix& G, const Matrix& H,
               const Matrix& A, const Matrix& B, double* totals, int threads) {
    const int parts = useful_threads(threads, pattern.size() * G.width);
    const Padded<T> left(G.rows, G.width), left_step(G.rows, G.width), right(H.rows, H.width), right_step(H.rows, H.width);
    right.load_all(H, parts);
    right_step.load_all(B, parts);
    std::vector<double> shares(5 * parts);
    specialized(left.count, [&](auto constant) {
        parallel(parts, [&](int part) {
            constexpr int Count = decltype(constant)::value;
            const Index count = Count ? Count : left.count;
            const Range rows = row_share(pattern, part, parts);
            const std::int32_t* columns = pattern.columns;
            const Vector<T>*table = right.row(0), *steps = right_step.row(0);
            left.load(G, rows);
            left_step.load(A, rows);
            double ra = 0, aa = 0, rb = 0, ab = 0, bb = 0;
            for_each_run(pattern, rows, 2 * count * vector_bytes, [&, values, weights](Index i, Range run) {
                Held<T, Count> g(left.row(i)), g_step(left_step.row(i));
                for (Index entry = run.begin; entry < run.end; ++entry) {
                    const Vector<T>*h = table + columns[entry] * count, *h_step = steps + columns[entry] * count;
                    const double w = weights ? weights[entry] : 1;
                    Vector<T> first = g_step[0] * h[0] + g[0] * h_step[0];
                    for (Index k = 1; k < count; ++k) first += g_step[k] * h[k] + g[k] * h_step[k];
                    const double a = sum<T>(first);
                    aa += w * a * a;
                    if (!values) continue;
                    Vector<T> zeroth = {}, second = {};
                    for (Index k = 0; k < count; ++k) {
                        zeroth += g[k] * h[k];
                        second += g_step[k] * h_step[k];
                    }
                    const double r = sum<T>(zeroth) - values[entry], b = sum<T>(second);
                    ra += w * a * r;
                    rb += w * b * r;
                    ab += w * b * a;
                    bb += w * b * b;
                }
            });
            const double sums[] = {ra, aa, rb, ab, bb};
            std::copy(sums, sums + 5, shares.begin() + 5 * part);
        });
    });
    std::fill(totals, totals + 5, 0.0);
    for (int k = 0; k < 5 * parts; ++k) totals[k % 5] += shares[k];
}

// g·h at every entry.
template <class T>
void sample(const Pattern& pattern, const Matrix& G, const Matrix& H, T* out, int threads) {
    const int parts = useful_threads(threads, pattern.size() * G.width);
    const Padded<T> left(G.rows, G.width), right(H.rows, H.width);
    right.load_all(H, parts);
    specialized(left.count, [&](auto constant) {
        parallel(parts, [&](int part) {
            constexpr int Count = decltype(constant)::value;
            const Index count = Count ? Count : left.count;
            const Range rows = row_share(pattern, part, parts);
            const std::int32_t* columns = pattern.columns;
            const Vector<T>* table = right.row(0);
            left.load(G, rows);
            for_each_run(pattern, rows, count * vector_bytes, [&, out](Index i, Range run) {
                Held<T, Count> g(left.row(i));
                for (Index entry = run.begin; entry < run.end; ++entry) {
                    const Vector<T>* h = table + columns[entry] * count;
                    Vector<T> product = g[0] * h[0];
                    for (Index k = 1; k < count; ++k) product += g[k] * h[k];
                    out[entry] = sum<T>(product);
                }
            });
        });
    });
}

// S diag(scales) H, where S holds `coefficients`; null stands for ones. A wide H goes through in strips.
template <class T>
void multiply(const Pattern& pattern, const T* coefficients, const T* scales, const Matrix& H, const Matrix& out,
              int threads) {
    const int parts = useful_threads(threads, pattern.size() * H.width);
    constexpr Index strip = 4 * lanes<T>;
    for (Index offset = 0; offset < H.width; offset += strip) {
        const Index width = std::min(strip, H.width - offset);
        const Padded<T> right(H.rows, width), row_sums(pattern.rows, width);
        right.load_all(H, parts, offset, scales);
        specialized<4>(right.count, [&](auto constant) {
            parallel(parts, [&](int part) {
                constexpr int Count = decltype(constant)::value;
                const Range rows = row_share(pattern, part, parts);
                const std::int32_t* columns = pattern.columns;
                const Vector<T>* table = right.row(0);
                row_sums.clear(rows);
                for_each_run(pattern, rows, Count * vector_bytes, [&, coefficients](Index i, Range run) {
                    Held<T, Count> total(row_sums.row(i));
                    for (Index entry = run.begin; entry < run.end; ++entry) {
                        const Vector<T>* h = table + Index(columns[entry]) * Count;
                        const T coefficient = coefficients ? coefficients[entry] : 1;
                        for (int k = 0; k < Count; ++k) total[k] += coefficient * h[k];
                    }
                    total.store();
                });
                row_sums.save(out, rows, 1, offset);
            });
        });
    }
}

// Sᵀ G, without a transposed copy of S.
template <class T>
void multiply_transposed(const Pattern& pattern, const T* coefficients, const Matrix& G, const Matrix& out, int threads) {
    const ColumnSums<T> column_sums(pattern, G.width, threads);
    const Padded<T> left(G.rows, G.width);
    specialized(left.count, [&](auto constant) {
        parallel(column_sums.parts, [&](int part) {
            constexpr int Count = decltype(constant)::value;
            const Index count = Count ? Count : left.count;
            const Range rows = row_share(pattern, part, column_sums.parts);
            const std::int32_t* columns = pattern.columns;
            Vector<T>* sums = column_sums.cleared(part);
            left.load(G, rows);
            for_each_run(pattern, rows, count * vector_bytes, [&, coefficients](Index i, Range run) {
                Held<T, Count> g(left.row(i));
                for (Index entry = run.begin; entry < run.end; ++entry) {
                    Vector<T>* total = sums + columns[entry] * count;
                    const T coefficient = coefficients ? coefficients[entry] : 1;
                    for (Index k = 0; k < count; ++k) total[k] += coefficient * g[k];
                }
            });
        });
    });
    column_sums.save(out, 1);
}
