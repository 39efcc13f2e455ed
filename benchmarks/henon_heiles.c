/* The limit of speed: relaxed RK4 steps of the Hénon-Heiles system, with two Newton updates and no
   guard. Members run in SIMD lanes, and each has its four entries in a row. */

#if LANES == 1
typedef double number;
#else
typedef double number __attribute__((vector_size(8 * LANES)));
#endif

static inline void slope(const number y[4], number k[4]) {
    k[0] = y[2];
    k[1] = y[3];
    k[2] = -y[0] - 2 * y[0] * y[1];
    k[3] = -y[1] - y[0] * y[0] + y[1] * y[1];
}

static inline number energy(const number y[4]) {
    return 0.5 * (y[0] * y[0] + y[1] * y[1] + y[2] * y[2] + y[3] * y[3])
           + y[1] * (y[0] * y[0] - y[1] * y[1] * (1.0 / 3));
}

static inline void step(number y[4], double h) {
    number k[4][4], z[4], d[4], start = energy(y), gamma = 1 + 0 * start;
    slope(y, k[0]);
    for (int stage = 1; stage < 4; stage++) {
        for (int i = 0; i < 4; i++) z[i] = y[i] + (stage < 3 ? h / 2 : h) * k[stage - 1][i];
        slope(z, k[stage]);
    }
    for (int i = 0; i < 4; i++) d[i] = h / 6 * (k[0][i] + 2 * (k[1][i] + k[2][i]) + k[3][i]);
    for (int update = 0; update < 2; update++) {
        for (int i = 0; i < 4; i++) z[i] = y[i] + gamma * d[i];
        slope(z, k[0]);
        gamma -= (energy(z) - start) / (z[2] * d[2] + z[3] * d[3] - k[0][2] * d[0] - k[0][3] * d[1]);
    }
    for (int i = 0; i < 4; i++) y[i] += gamma * d[i];
}

void solve(double *states, int members, int steps, double h) {
    for (int first = 0; first < members; first += LANES) {
        union { number packed[4]; double each[4][LANES]; } y;
        for (int i = 0; i < 4 * LANES; i++) y.each[i % 4][i / 4] = states[4 * first + i];
        for (int done = 0; done < steps; done++) step(y.packed, h);
        for (int i = 0; i < 4 * LANES; i++) states[4 * first + i] = y.each[i % 4][i / 4];
    }
}
