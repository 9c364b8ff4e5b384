// Matrices that threads write to. Included once per instruction set.

template <class T>
void clear_rows(const Matrix& matrix, Range rows) {
    std::memset(matrix.row<T>(rows.begin), 0, (rows.end - rows.begin) * matrix.stride * sizeof(T));
}

// A result that every thread contributes to. Each sums into a copy of its own, and `finish` adds them up.
template <class T>
class ThreadSums {
public:
    ThreadSums(const Matrix& result, int parts)
        : result_(result), size_(result.rows * result.width), parts_(parts), direct_(result.stride == result.width),
          memory_(size_ * (parts - direct_) * sizeof(T)) {}

    Matrix own(int part) const { return {copy(part), result_.rows, result_.width, result_.width}; }

    // Rows come in order, so the padding that a whole vector spills is overwritten by the next one.
    template <class Layout>
    void put(int part, const Layout& layout, Index j, const T* sums, T scale) const {
        T *to = copy(part) + j * result_.width, *bound = copy(part) + size_;
        for (Index k = 0; k < layout.count() * lanes<T>; k += lanes<T>) store<T>(scale * load(sums + k), to + k, bound);
    }

    void finish() const {
        parallel(parts_, [&](int part) {
            const Range share = even_share(result_.rows, part, parts_);
            const Index width = result_.width;
            for (int other = 1; other < parts_; ++other) {
                T *__restrict total = copy(0), *__restrict more = copy(other);
                for (Index k = share.begin * width; k < share.end * width; ++k) total[k] += more[k];
            }
            if (direct_) return;
            for (Index j = share.begin; j < share.end; ++j) std::copy_n(copy(0) + j * width, width, result_.row<T>(j));
        });
    }

private:
    // A contiguous result serves as the first thread's copy.
    T* copy(int part) const { return part < direct_ ? result_.row<T>(0) : memory_.as<T>() + (part - direct_) * size_; }

    const Matrix result_;
    const Index size_;
    const int parts_, direct_;
    const Scratch memory_;
};
