/* Gauss-Newton with hand-derived Jacobians, one target in each lane of the processor's widest vector.
 *
 * Defined when compiling: REAL, STATIONS, RATES (0 or 1), RANGE_SIGMA and RATE_SIGMA.
 * A state is position, bias and, with rates, velocity. Only lower triangles are computed.
 */
#include <tgmath.h>

#if defined(__AVX512F__)
#define VECTOR_BYTES 64
#elif defined(__AVX__)
#define VECTOR_BYTES 32
#else
#define VECTOR_BYTES 16
#endif

enum { LANES = VECTOR_BYTES / sizeof(REAL), UNKNOWNS = RATES ? 7 : 4, OBSERVATIONS = (1 + RATES) * STATIONS, BIAS = 3 };
typedef REAL vector __attribute__((vector_size(VECTOR_BYTES)));
#define UNROLLED _Pragma("GCC unroll 16") for

static const REAL RANGE_WEIGHT = 1 / (RANGE_SIGMA * RANGE_SIGMA), RATE_WEIGHT = 1 / (RATE_SIGMA * RATE_SIGMA);

static inline vector inverse_sqrt(vector square) {
    vector root;
#pragma omp simd
    for (int lane = 0; lane < LANES; lane++) root[lane] = sqrt(square[lane]);
    return 1 / root;
}

/* The normal equations. The sums of products of directions serve both the ranges and the rates' velocity block. */
static inline void linearise(const REAL position[][3], const REAL velocity[][3], const vector state[],
                             const vector seen[], vector normal[][UNKNOWNS], vector slope[]) {
    vector unit[STATIONS][3], inverse[STATIONS], outer[3][3] = {0}, total[3] = {0}, pull[4] = {0};
    for (int n = 0; n < STATIONS; n++) {
        vector square = {0};
        UNROLLED (int i = 0; i < 3; i++) {
            unit[n][i] = state[i] - position[n][i];
            square += unit[n][i] * unit[n][i];
        }
        inverse[n] = inverse_sqrt(square);
        vector residual = seen[n] - state[BIAS] - square * inverse[n];
        pull[BIAS] += residual;
        UNROLLED (int i = 0; i < 3; i++) {
            unit[n][i] *= inverse[n];
            total[i] += unit[n][i];
            pull[i] += unit[n][i] * residual;
            UNROLLED (int j = 0; j <= i; j++) outer[i][j] += unit[n][i] * unit[n][j];
        }
    }
    normal[BIAS][BIAS] = (vector){0} + STATIONS * RANGE_WEIGHT;
    slope[BIAS] = pull[BIAS] * RANGE_WEIGHT;
    UNROLLED (int i = 0; i < 3; i++) {
        normal[BIAS][i] = total[i] * RANGE_WEIGHT;
        slope[i] = pull[i] * RANGE_WEIGHT;
        UNROLLED (int j = 0; j <= i; j++) normal[i][j] = outer[i][j] * RANGE_WEIGHT;
    }
#if RATES
    vector turning[3][3] = {0}, mixed[3][3] = {0}, by_position[3] = {0}, by_velocity[3] = {0};
    for (int n = 0; n < STATIONS; n++) {
        vector turn[3], rate = {0};
        UNROLLED (int i = 0; i < 3; i++) {
            turn[i] = state[4 + i] - velocity[n][i];
            rate += turn[i] * unit[n][i];
        }
        vector residual = seen[STATIONS + n] - rate;
        UNROLLED (int i = 0; i < 3; i++) {
            turn[i] = (turn[i] - rate * unit[n][i]) * inverse[n];
            by_position[i] += turn[i] * residual;
            by_velocity[i] += unit[n][i] * residual;
            UNROLLED (int j = 0; j <= i; j++) turning[i][j] += turn[i] * turn[j];
            UNROLLED (int j = 0; j < 3; j++) mixed[j][i] += unit[n][j] * turn[i];
        }
    }
    UNROLLED (int i = 0; i < 3; i++) {
        slope[i] += by_position[i] * RATE_WEIGHT;
        slope[4 + i] = by_velocity[i] * RATE_WEIGHT;
        normal[4 + i][BIAS] = (vector){0};
        UNROLLED (int j = 0; j < 3; j++) normal[4 + i][j] = mixed[i][j] * RATE_WEIGHT;
        UNROLLED (int j = 0; j <= i; j++) {
            normal[i][j] += turning[i][j] * RATE_WEIGHT;
            normal[4 + i][4 + j] = outer[i][j] * RATE_WEIGHT;
        }
    }
#endif
}

/* L D Lᵀ in place, with 1 / D on the diagonal. It takes no square root. */
static inline void factor(vector matrix[][UNKNOWNS]) {
    UNROLLED (int j = 0; j < UNKNOWNS; j++) {
        matrix[j][j] = 1 / matrix[j][j];
        UNROLLED (int i = UNKNOWNS - 1; i > j; i--) {
            vector ratio = matrix[i][j] * matrix[j][j];
            UNROLLED (int k = j + 1; k <= i; k++) matrix[i][k] -= ratio * matrix[k][j];
            matrix[i][j] = ratio;
        }
    }
}

/* Turns `slope` into the step, and gives the step's squared length in standard deviations. */
static inline vector substitute(vector low[][UNKNOWNS], vector slope[]) {
    vector length = {0};
    UNROLLED (int i = 0; i < UNKNOWNS; i++) {
        UNROLLED (int j = 0; j < i; j++) slope[i] -= low[i][j] * slope[j];
        length += slope[i] * slope[i] * low[i][i];
    }
    UNROLLED (int i = UNKNOWNS - 1; i >= 0; i--) {
        slope[i] *= low[i][i];
        UNROLLED (int j = i + 1; j < UNKNOWNS; j++) slope[i] -= low[j][i] * slope[j];
    }
    return length;
}

/* The whole inverse from the factor, by Takahashi's recurrence. */
static inline void invert(vector low[][UNKNOWNS], vector inverse[][UNKNOWNS]) {
    UNROLLED (int j = UNKNOWNS - 1; j >= 0; j--) {
        UNROLLED (int i = UNKNOWNS - 1; i >= j; i--) {
            vector sum = i == j ? low[j][j] : (vector){0};
            UNROLLED (int k = j + 1; k < UNKNOWNS; k++) sum -= inverse[i][k] * low[k][j];
            inverse[i][j] = inverse[j][i] = sum;
        }
    }
}

void solve(long targets, int max_steps, double last_step, const REAL position[][3], const REAL velocity[][3],
           const REAL start[][UNKNOWNS], const REAL observed[][OBSERVATIONS], REAL states[][UNKNOWNS],
           REAL covariances[][UNKNOWNS][UNKNOWNS], int counts[]) {
    const REAL short_enough = last_step * last_step;
#pragma omp parallel for schedule(guided, 8) if (targets > 8 * LANES)
    for (long first = 0; first < targets; first += LANES) {
        const int used = targets - first < LANES ? targets - first : LANES;
        vector state[UNKNOWNS], seen[OBSERVATIONS], normal[UNKNOWNS][UNKNOWNS], covariance[UNKNOWNS][UNKNOWNS];
        for (int lane = 0; lane < LANES; lane++) {
            const long target = first + (lane < used ? lane : 0);
            UNROLLED (int i = 0; i < UNKNOWNS; i++) state[i][lane] = start[target][i];
            UNROLLED (int i = 0; i < OBSERVATIONS; i++) seen[i][lane] = observed[target][i];
        }
        int steps = 0, moving;
        do {
            vector step[UNKNOWNS];
            linearise(position, velocity, state, seen, normal, step);
            factor(normal);
            vector length = substitute(normal, step);
            UNROLLED (int i = 0; i < UNKNOWNS; i++) state[i] += step[i];
            moving = 0;
            for (int lane = 0; lane < LANES; lane++) moving |= length[lane] >= short_enough;
        } while (++steps < max_steps && moving);
        invert(normal, covariance);
        for (int lane = 0; lane < used; lane++) {
            counts[first + lane] = steps;
            UNROLLED (int i = 0; i < UNKNOWNS; i++) {
                states[first + lane][i] = state[i][lane];
                UNROLLED (int j = 0; j < UNKNOWNS; j++) covariances[first + lane][i][j] = covariance[i][j][lane];
            }
        }
    }
}
