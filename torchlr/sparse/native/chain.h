// The pass along time: a block tridiagonal system, by elimination forward and substitution back. Included once per
// instruction set.

// A small square matrix whose rows are padded with zeros to whole vectors.
template <class T>
class Square {
public:
    explicit Square(Index size) : size_(size), count_(vectors_for<T>(size)), memory_(size * count_ * vector_bytes) {
        std::fill_n(row(0), size_ * count_, Vector<T>{});
    }

    Vector<T>* row(Index i) const { return memory_.as<Vector<T>>() + i * count_; }
    T& operator()(Index i, Index j) const { return reinterpret_cast<T*>(row(i))[j]; }

    void unpack(const T* packed) {
        for (Index i = 0; i < size_; ++i)
            for (Index j = 0; j <= i; ++j) (*this)(i, j) = (*this)(j, i) = *packed++;
    }

    // Its symmetric part.
    void pack(T* packed) const {
        for (Index i = 0; i < size_; ++i)
            for (Index j = 0; j <= i; ++j) *packed++ = ((*this)(i, j) + (*this)(j, i)) / 2;
    }

    // Becomes `kept` times itself, less A B or Aᵀ B.
    void subtract(T kept, const Square& A, bool transposed, const Square& B) {
        for (Index i = 0; i < size_; i += 2) {
            const Index next = std::min(i + 1, size_ - 1);
            for (Index v = 0; v < count_; ++v) {
                Vector<T> first = kept * row(i)[v], second = kept * row(next)[v];
                for (Index k = 0; k < size_; ++k) {
                    first -= (transposed ? A(k, i) : A(i, k)) * B.row(k)[v];
                    second -= (transposed ? A(k, next) : A(next, k)) * B.row(k)[v];
                }
                row(i)[v] = first, row(next)[v] = second;
            }
        }
    }

    // Adds `scale` times its transpose's product with x to y.
    void apply(T scale, const T* x, T* y) const {
        for (Index k = 0; k < size_; ++k)
            for (Index j = 0; j < size_; ++j) y[j] += scale * x[k] * (*this)(k, j);
    }

    // Gauss-Jordan elimination, which a positive definite matrix needs no pivoting for. Returns its log determinant.
    double invert() {
        double log_det = 0;
        for (Index k = 0; k < size_; ++k) {
            const T pivot = std::exchange((*this)(k, k), 1);
            log_det += std::log(pivot);
            for (Index v = 0; v < count_; ++v) row(k)[v] *= 1 / pivot;
            for (Index i = 0; i < size_; ++i) {
                if (i == k) continue;
                const T factor = std::exchange((*this)(i, k), 0);
                for (Index v = 0; v < count_; ++v) row(i)[v] -= factor * row(k)[v];
            }
        }
        return log_det;
    }

private:
    const Index size_, count_;
    const Scratch memory_;
};

// See `solve_chain` in _torch.py. All three matrices are overwritten by the results.
template <class T>
void solve_chain(const Matrix& diagonal, const Matrix& links, const Matrix& vectors, double* log_det, int) {
    const Index size = vectors.width;
    Square<T> inverse(size), link(size), gain(size), later(size), lagged(size);
    std::vector<T> right(size);
    *log_det = 0;
    for (Index t = 0; t < vectors.rows; ++t) {
        T* x = vectors.row<T>(t);
        std::copy_n(x, size, right.data());
        if (t) {
            link.unpack(links.row<T>(t));
            link.apply(-1, vectors.row<T>(t - 1), right.data());
            gain.subtract(0, inverse, false, link);
        }
        inverse.unpack(diagonal.row<T>(t));
        if (t) {
            for (Index i = 0; i < size; ++i)
                for (Index v = 0; v < vectors_for<T>(size); ++v) link.row(i)[v] = -link.row(i)[v];
            inverse.subtract(1, link, false, gain);
        }
        *log_det += inverse.invert();
        inverse.pack(diagonal.row<T>(t));
        inverse.unpack(diagonal.row<T>(t));  // Rounding must not build up an asymmetry along the chain.
        std::fill_n(x, size, T(0));
        inverse.apply(1, right.data(), x);
    }
    for (Index t = vectors.rows - 2; t >= 0; --t) {
        later.unpack(diagonal.row<T>(t + 1));
        inverse.unpack(diagonal.row<T>(t));
        link.unpack(links.row<T>(t + 1));
        gain.subtract(0, link, false, inverse);  // The transpose of what carries x from t + 1 back to t.
        gain.apply(1, vectors.row<T>(t + 1), vectors.row<T>(t));
        lagged.subtract(0, later, false, gain);  // Minus the covariance of t + 1 with t.
        inverse.subtract(1, gain, true, lagged);
        inverse.pack(diagonal.row<T>(t));
        T* packed = links.row<T>(t + 1);
        lagged.pack(packed);
        for (Index k = 0; k < links.width; ++k) packed[k] = -packed[k];
    }
    std::fill_n(links.row<T>(0), links.width, T(0));
}
