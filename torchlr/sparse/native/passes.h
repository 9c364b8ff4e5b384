// Passes over the observed entries. Included once per instruction set. Results must be contiguous.

// A wide table is multiplied in strips of this many vectors, which fit in registers.
constexpr int strip_vectors = 4;

template <class T>
inline Vector<T> products(const Vector<T>* a, const Vector<T>* b, Index count) {
    Vector<T> total = a[0] * b[0];
    for (Index k = 1; k < count; ++k) total += a[k] * b[k];
    return total;
}

// Σ w (g·h − y)² over one band. Writes the gradient in H, and that in G unless `adding` to it.
template <class T>
double band_squared_error(const Band& band, const Matrix& G, const Matrix& H, const Matrix& G_gradient,
                          const Matrix& H_gradient, bool adding, int threads) {
    const T *values = static_cast<const T*>(band.values), *weights = static_cast<const T*>(band.weights);
    const int parts = walking_threads(band.pattern, G.width, threads);
    const ThreadSums<T> column_sums(H_gradient, parts);
    std::vector<double> losses(parts);
    walk_in_parallel<T, 2>(band.pattern, G.width, parts, [=, &column_sums, &losses](const auto& walk, int part) {
        const auto layout = walk.layout;
        double loss = 0;
        if (!adding) clear_rows<T>(G_gradient, walk.rows);
        auto enter = [&](Index j, Vector<T>* record) {
            walk.clear(walk.second(record));
            walk.copy(H, j, record);
        };
        auto visit = [&](Index i, const auto& run) INLINED {
            auto g = walk.row(0, G, i), g_second = walk.as_second(g, G, i), g_sum = walk.zeros(1);
            Total<T, double> run_loss;
            run.by_batches([&](auto batch) INLINED {
                const auto fitted = batch.products_with(g.data(), layout.count());
                const auto residuals = fitted - batch.read(values), weighted = batch.weighted(residuals, weights);
                run_loss += weighted * residuals;
                if constexpr (decltype(layout)::is_long) return batch.exchange(weighted, g_sum.data(), g.data(), layout.count());
                batch.each(weighted, [&](T coefficient, Vector<T>* h) {
                    for (Index k = 0; k < layout.count(); ++k) g_sum[k] += coefficient * h[k];
                    for (Index k = 0; k < layout.count(); ++k) walk.second(h)[k] += coefficient * g_second[k];
                });
            });
            layout.add(g_sum.data(), 2, G_gradient.row<T>(i), G_gradient.bound<T>(walk.rows.end));
            loss += run_loss.value();
        };
        auto leave = [&](Index j, Vector<T>* record) { column_sums.put(part, layout, j, walk.second_numbers(record), 2); };
        walk.go(values, enter, visit, leave);
        losses[part] = loss;
    });
    column_sums.finish();
    return std::accumulate(losses.begin(), losses.end(), 0.0);
}

// Σ w (g·h − y)² and its gradients in G and H, stacked. Threads share out the bands, or the rows of a single one.
template <class T>
void squared_error(const Band* bands, Index count, const Matrix& G, const Matrix& H, const Matrix& gradient, double* total,
                   int threads) {
    const int parts = int(std::min<Index>(count, threads));
    const ThreadSums<T> row_sums(gradient.part<T>(0, G.rows), parts);
    std::vector<double> losses(count);
    parallel(parts, [&](int part) {
        const Range share = even_share(count, part, parts);
        for (Index k = share.begin; k < share.end; ++k) {
            const Index first = bands[k].first_column, size = bands[k].pattern.cols;
            losses[k] = band_squared_error<T>(bands[k], G, H.part<T>(first, size), row_sums.own(part),
                                              gradient.part<T>(G.rows + first, size), k > share.begin, parts > 1 ? 1 : threads);
        }
    });
    row_sums.finish();
    *total = std::accumulate(losses.begin(), losses.end(), 0.0);
}

// The same sum with its gradient in G alone, which takes about half the time.
template <class T>
void row_error(const Pattern& pattern, const T* values, const T* weights, const Matrix& G, const Matrix& H,
               const Matrix& gradient, double* total, int threads) {
    const int parts = walking_threads(pattern, G.width, threads);
    std::vector<double> losses(parts);
    walk_in_parallel<T, 1>(pattern, G.width, parts, [=, &losses](const auto& walk, int part) {
        const auto layout = walk.layout;
        double loss = 0;
        clear_rows<T>(gradient, walk.rows);
        auto enter = [&](Index j, Vector<T>* record) { walk.copy(H, j, record); };
        walk.go(values, enter, [&](Index i, const auto& run) INLINED {
            auto g = walk.row(0, G, i), g_sum = walk.zeros(1);
            Total<T, double> run_loss;
            run.template by_batches<false>([&](auto batch) INLINED {
                const auto fitted = batch.products_with(g.data(), layout.count());
                const auto residuals = fitted - batch.read(values), weighted = batch.weighted(residuals, weights);
                run_loss += weighted * residuals;
                batch.each(weighted, [&](T coefficient, Vector<T>* h) {
                    for (Index k = 0; k < layout.count(); ++k) g_sum[k] += coefficient * h[k];
                });
            });
            layout.add(g_sum.data(), 2, gradient.row<T>(i), gradient.bound<T>(walk.rows.end));
            loss += run_loss.value();
        });
        losses[part] = loss;
    });
    *total = std::accumulate(losses.begin(), losses.end(), 0.0);
}

// Along (G + t A, H + t B) a residual is r + t a + t² b. Gives Σ w (r a, a², r b, a b, b²), or with null
// `values` only Σ w a², which is all that a linearized step needs.
template <class T>
void line_sums(const Pattern& pattern, const T* values, const T* weights, const Matrix& G, const Matrix& H,
               const Matrix& A, const Matrix& B, double* totals, int threads) {
    const int parts = walking_threads(pattern, G.width, threads);
    std::vector<double> shares(5 * parts);
    walk_in_parallel<T, 2>(pattern, G.width, parts, [=, &shares](const auto& walk, int part) {
        const Index count = walk.layout.count();
        double sums[5] = {};
        auto enter = [&](Index j, Vector<T>* record) {
            auto step = walk.as_second(walk.row(0, B, j), B, j);
            walk.clear(walk.second(record));
            walk.copy(H, j, record);
            for (Index k = 0; k < count; ++k) walk.second(record)[k] += step[k];
        };
        walk.go(values, enter, [&](Index i, const auto& run) INLINED {
            auto g = walk.row(0, G, i), g_second = walk.as_second(g, G, i);
            auto step = walk.row(1, A, i), step_second = walk.as_second(step, A, i);
            Total<T> ra, aa, rb, ab, bb;
            run.by_batches([&](auto batch) INLINED {
                const auto a = batch.sums_of([&](auto h) {
                    return products<T>(step.data(), h, count) + products<T>(g_second.data(), walk.second(h), count);
                });
                const auto weighted_a = batch.weighted(a, weights);
                aa += weighted_a * a;
                if (!values) return;
                const auto r = batch.products_with(g.data(), count) - batch.read(values);
                const auto b = batch.sums_of([&](auto h) { return products<T>(step_second.data(), walk.second(h), count); });
                const auto weighted_b = batch.weighted(b, weights);
                ra += weighted_a * r;
                rb += weighted_b * r;
                ab += weighted_b * a;
                bb += weighted_b * b;
            });
            const T of_run[] = {ra.value(), aa.value(), rb.value(), ab.value(), bb.value()};
            for (int k = 0; k < 5; ++k) sums[k] += of_run[k];
        });
        std::copy_n(sums, 5, shares.begin() + 5 * part);
    });
    std::fill(totals, totals + 5, 0.0);
    for (int k = 0; k < 5 * parts; ++k) totals[k % 5] += shares[k];
}

// g·h at every entry.
template <class T>
void sample(const Pattern& pattern, const Matrix& G, const Matrix& H, T* out, int threads) {
    walk_in_parallel<T, 1>(pattern, G.width, walking_threads(pattern, G.width, threads), [&](const auto& walk, int) {
        auto enter = [&](Index j, Vector<T>* slot) { walk.copy(H, j, slot); };
        walk.go(out, enter, [&, out](Index i, const auto& run) {
            auto g = walk.row(0, G, i);
            const Index count = walk.layout.count();
            run.template by_batches<false>([&](auto batch) { batch.write(batch.products_with(g.data(), count), out); });
        });
    });
}

// S times a table with one row per column of S, where S holds `coefficients` (ones if null). The table need not
// exist: `fill(layout, j, offset, slot)` makes the piece of its row j from `offset` on, one strip at a time.
template <class T, class Fill>
void gather_table(const Pattern& pattern, const T* coefficients, const Matrix& out, int threads, Fill fill) {
    const int parts = walking_threads(pattern, out.width, threads);
    for (Index offset = 0; offset < out.width; offset += strip_vectors * lanes<T>) {
        const Index width = std::min(strip_vectors * lanes<T>, out.width - offset);
        walk_in_parallel<T, 1, strip_vectors>(pattern, width, parts, [&](const auto& walk, int) {
            const auto layout = walk.layout;
            if (offset == 0) clear_rows<T>(out, walk.rows);
            auto enter = [&](Index j, Vector<T>* slot) { fill(layout, j, offset, slot); };
            walk.go(coefficients, enter, [&, coefficients](Index i, const auto& run) {
                auto total = walk.zeros(0);
                for (Index k = 0; k <= layout.count(); ++k) __builtin_prefetch(out.row<T>(i + 1) + offset + k * lanes<T>, 1);
                run.by_entries([&](Index entry, const Vector<T>* h) {
                    const T coefficient = coefficients ? coefficients[entry] : 1;
                    for (Index k = 0; k < layout.count(); ++k) total[k] += coefficient * h[k];
                });
                layout.add(total.data(), 1, out.row<T>(i) + offset, out.bound<T>(walk.rows.end));
            });
        });
    }
}

// Sᵀ times a table with one row per row of S, without a transposed copy of S.
template <class T, class Fill>
void scatter_table(const Pattern& pattern, const T* coefficients, const Matrix& out, int threads, Fill fill) {
    const int parts = walking_threads(pattern, out.width, threads);
    for (Index offset = 0; offset < out.width; offset += strip_vectors * lanes<T>) {
        const Index width = std::min(strip_vectors * lanes<T>, out.width - offset);
        const ThreadSums<T> column_sums({out.row<T>(0) + offset, out.rows, width, out.stride}, parts);
        walk_in_parallel<T, 1, strip_vectors>(pattern, width, parts, [&](const auto& walk, int part) {
            const auto layout = walk.layout;
            auto visit = [&, coefficients](Index i, const auto& run) {
                auto g = walk.zeros(0);
                fill(layout, i, offset, g.data());
                run.by_entries([&](Index entry, Vector<T>* total) {
                    const T coefficient = coefficients ? coefficients[entry] : 1;
                    for (Index k = 0; k < layout.count(); ++k) total[k] += coefficient * g[k];
                });
            };
            walk.go(coefficients, [&](Index, Vector<T>* slot) { walk.clear(slot); }, visit,
                    [&](Index j, Vector<T>* slot) { column_sums.put(part, layout, j, (T*)slot, 1); });
        });
        column_sums.finish();
    }
}

template <class T, class Fill>
void multiply_table(const Pattern& pattern, bool transposed, const T* coefficients, const Matrix& out, int threads,
                    Fill fill) {
    transposed ? scatter_table(pattern, coefficients, out, threads, fill)
               : gather_table(pattern, coefficients, out, threads, fill);
}

// S H, or Sᵀ H.
template <class T>
void multiply(const Pattern& pattern, bool transposed, const T* coefficients, const Matrix& H, const Matrix& out,
              int threads) {
    auto fill = [H](const auto& layout, Index j, Index offset, Vector<T>* slot) {
        layout.read(H.row<T>(j) + offset, H.bound<T>(H.rows), slot);
    };
    multiply_table(pattern, transposed, coefficients, out, threads, fill);
}

// Each row's (or column's) packed block Σ w s (h hᵀ + C), where each of its partners has h, and perhaps a packed
// C and a scale s.
template <class T>
void grams(const Pattern& pattern, bool transposed, const T* weights, const Matrix& H, const Matrix* covariances,
           const T* scales, const Matrix& blocks, int threads) {
    std::vector<std::int32_t> first, second;
    for (std::int32_t a = 0; a < H.width; ++a)
        for (std::int32_t b = 0; b <= a; ++b) first.push_back(a), second.push_back(b);
    auto fill = [&](const auto& layout, Index j, Index offset, Vector<T>* slot) {
        // A stretch of a packed triangle is a few pieces of h, each times one of its own numbers.
        T outer[(strip_vectors + 1) * lanes<T>] = {};
        const T *h = H.row<T>(j), *bound = H.bound<T>(H.rows);
        for (Index place = 0; place < layout.width;) {
            const Index a = first[offset + place], b = second[offset + place];
            store<T>(h[a] * load<T>(h + b, bound), outer + place, std::end(outer));
            place += std::min(lanes<T>, a + 1 - b);
        }
        if (covariances) {
            const T* own = covariances->row<T>(j) + offset;
            layout.read(own, covariances->bound<T>(H.rows), slot);
            for (Index k = 0; k <= layout.count(); ++k) __builtin_prefetch(own + 2 * covariances->stride + k * lanes<T>);
        }
        for (Index k = 0; k < layout.count(); ++k) {
            const Vector<T> moment = load<T>(outer + k * lanes<T>, std::end(outer));
            slot[k] = (covariances ? slot[k] + moment : moment) * (scales ? scales[j] : 1);
        }
    };
    multiply_table(pattern, transposed, weights, blocks, threads, fill);
}
