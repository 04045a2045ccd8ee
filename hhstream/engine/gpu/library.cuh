// What the generated kernels call. `real` and the capitalised constants are defined above this text.
// With real = float, nothing here may use double arithmetic, which consumer cards run 32 times slower.
// No thread waits for another inside a kernel, and results never depend on the order of threads.

typedef long long i64;
typedef unsigned long long u64;
typedef unsigned int u32;

#define FUNCTION __device__ __forceinline__

FUNCTION real minimum(real x, real y) { return y < x ? y : x; }  // both pass on a NaN in x
FUNCTION real maximum(real x, real y) { return y > x ? y : x; }
FUNCTION real where(bool condition, real yes, real no) { return condition ? yes : no; }
FUNCTION bool negation(bool condition) { return !condition; }
FUNCTION i64 least(i64 a, i64 b) { return a < b ? a : b; }
FUNCTION i64 greatest(i64 a, i64 b) { return a > b ? a : b; }
FUNCTION i64 nearest(float x) { return llrintf(x); }
FUNCTION i64 nearest(double x) { return llrint(x); }
FUNCTION bool is_finite(real x) { return x - x == real(0); }
FUNCTION i64 thread_index() { return (i64)blockIdx.x * blockDim.x + threadIdx.x; }

// The offset in the chunk at which the present epoch ends. Once the chunk is over, the epoch is empty.
FUNCTION int epoch_end(const i64* clock) { return (int)least(clock[OFFSET] + clock[EPOCH], clock[COUNT]); }

// ---- Inputs

// A feed's value; see engine/backend.py. terms[0] counts the terms, and each has six entries after it.
FUNCTION real feed(const real* numbers, const i64* terms, int offset, i64 cell) {
    real value = numbers[offset];
    for (const i64* term = terms + 1; term < terms + 1 + 6 * terms[0]; term += 6) {
        const i64 column = cell - term[0], width = term[1], depth = term[5];
        if (column < 0 || column >= width) continue;
        const real* row = numbers + term[2] + terms[term[3] + offset] * width + column;
        for (i64 k = 0; k < depth; k++) value += numbers[term[4] + offset * depth + k] * row[k * width];
    }
    return value;
}

// Philox4x32-7. Cell c uses word c / 16 % 4 of its group's draw, as on the CPU.
FUNCTION void random_words(i64 key, i64 tick, i64 cell, u32* words) {
    u32 a = (u32)(cell - cell % 64 + cell % 16), b = 0, c = (u32)tick, d = (u32)(tick >> 32);
    u32 k0 = (u32)key, k1 = (u32)((u64)key >> 32);
    for (int round = 0; round < 7; round++, k0 += 0x9E3779B9u, k1 += 0xBB67AE85u) {
        const u64 first = (u64)a * 0xD2511F53u, second = (u64)c * 0xCD9E8D57u;
        a = (u32)(second >> 32) ^ b ^ k0, b = (u32)second, c = (u32)(first >> 32) ^ d ^ k1, d = (u32)first;
    }
    words[0] = cell & 32 ? c : a, words[1] = cell & 32 ? d : b;  // the pair that holds this cell's word
}

FUNCTION float random_normal(i64 key, i64 tick, i64 cell) {
    u32 words[2];
    random_words(key, tick, cell, words);
    float sine, cosine;
    sincospif((float)(int)words[1] * (1.0f / 2147483648.0f), &sine, &cosine);
    return sqrtf(-2.0f * logf(((float)(words[0] >> 1) + 0.5f) * (1.0f / 2147483648.0f))) * (cell & 16 ? sine : cosine);
}

// `times` holds the input's start and stop, and then where each step of the chunk begins, in parts of a tick.
FUNCTION void add_noise(i64 key, i64 cell, const i64* times, int offset, float* process, real mean, real sd,
                        float leak, float kick, real& current, real& slope) {
    const i64 begin = times[2 + offset], end = times[3 + offset], last = least(end, times[1]);
    for (i64 left = greatest(begin, times[0]), right; left < last; left = right) {
        const i64 tick = left >> TICK_BITS;
        right = least(last, (tick + 1) << TICK_BITS);
        if (left == times[0]) *process = random_normal(key, tick, cell);
        else if (left == tick << TICK_BITS) *process += leak * *process + kick * random_normal(key, tick, cell);
        const real part = (mean + sd * real(*process)) * (real(right - left) / real(end - begin));
        current += part;
        slope += part * (real(3 * ((left - begin) + (right - end))) / real(end - begin));
    }
}

FUNCTION void add_poisson(i64 key, i64 cell, const i64* times, int offset, const u32* odds, i64 stride, real weight,
                          i64* arrivals) {
    const i64 begin = times[2 + offset], end = times[3 + offset], last = least(end, times[1]);
    for (i64 left = greatest(begin, times[0]), right; left < last; left = right) {
        const i64 tick = left >> TICK_BITS;
        right = least(last, (tick + 1) << TICK_BITS);
        u32 words[2];
        random_words(key, tick, cell, words);
        const u32 word = cell & 16 ? words[1] : words[0];
        u32 place = word | 1;
        for (const u32* row = odds; word < *row; row += stride) {
            place *= SCRAMBLE;
            const i64 time = (tick << TICK_BITS) + (place >> (32 - TICK_BITS));
            if (time < left || time >= right) continue;
            const i64 early = nearest(weight * (real(end - time) / real(end - begin)));
            arrivals[0] += early, arrivals[1] += nearest(weight) - early;
        }
    }
}

// ---- Spikes

struct Log {
    i64* bounds;  // the entries of the present epoch, from bounds[0] up to bounds[1]
    int* entries;  // four for each: the cell, the offset, and that cell's previous and next entry, or -1
    real* fractions;
};

FUNCTION i64 fixed_time(i64 step, real fraction) { return step * (1 << TIME_BITS) + nearest(fraction * real(1 << TIME_BITS)); }

FUNCTION real cubic_crossing(real needed, real rise, real first, real last) {
    real fraction = 1, width = real(0.5);
    for (int n = 0; n < (sizeof(real) == 8 ? 40 : 22); n++, width *= real(0.5)) {
        const real x = fraction - width;
        if (x * (first + x * (3 * rise - 2 * first - last + x * (first + last - 2 * rise))) >= needed) fraction = x;
    }
    return fraction;
}

FUNCTION void fire(Log log, int cell, i64 step, int offset, real fraction, i64 refractory, i64* last_spike,
                   int& previous, u64* report) {
    const i64 now = fixed_time(step, fraction), since = now - *last_spike;
    if (since < refractory) return;
    if (since < RINGING_TIME) {
        report[RINGING] = 1;
        return;
    }
    *last_spike = now;
    const int entry = (int)atomicAdd((u64*)log.bounds + 1, 1ull);
    int* fields = log.entries + 4 * (i64)entry;
    fields[0] = cell, fields[1] = offset, fields[2] = previous, fields[3] = -1;
    log.fractions[entry] = fraction;
    if (previous >= 0) log.entries[4 * (i64)previous + 3] = entry;
    previous = entry;
}

// The earliest fault has the smallest key, whichever thread comes first.
FUNCTION void fault(int code, int offset, i64 cell, u64* report, i64* clock) {
    atomicMin(report + FAULT, (u64)offset << 48 | (u64)cell << 16 | (u64)code);
    clock[STOP] = 1;
}

// The thread of a cell's first spike in the epoch takes all that cell's spikes in turn.
FUNCTION void adapt(const i64* clock, Log log, real* state, i64* last, real* efficacies, real rest_use,
                    real depression, real facilitation, real inactivation) {
    for (i64 head = log.bounds[0] + thread_index(); head < log.bounds[1]; head += (i64)gridDim.x * blockDim.x) {
        if (log.entries[4 * head + 2] >= log.bounds[0]) continue;
        for (i64 entry = head; entry >= 0 && entry < log.bounds[1]; entry = log.entries[4 * entry + 3]) {
            const i64 cell = log.entries[4 * entry];
            const i64 now = fixed_time(clock[FIRST] + log.entries[4 * entry + 1], log.fractions[entry]);
            const real since = real(now - last[cell]) / real(1 << TIME_BITS);
            real* own = state + 3 * cell;
            real use = facilitation > 0 ? own[0] * exp(-since / facilitation) : real(0), active = 0;
            real left = 1 - (depression > 0 ? (1 - own[1]) * exp(-since / depression) : real(0));
            if (own[2] > 0 && inactivation > 0 && depression > 0) {
                const real recovered = since / depression, faded = since / inactivation, gap = faded - recovered;
                active = own[2] * exp(-faded);
                left -= recovered * (fabs(gap) < real(1e-3) ? active * (1 + gap / 2) : (own[2] * exp(-recovered) - active) / gap);
            }
            use += rest_use * (1 - use);
            efficacies[entry] = use * left;
            own[0] = use, own[1] = (1 - use) * left, own[2] = active + use * left, last[cell] = now;
        }
    }
}

// A block takes a spike, and its threads take the targets. Sums of integers do not depend on their order.
// The rule for an arrival is that of engine/cpu/routines/arrivals.py. Null arrays mean one value for all.
FUNCTION void deliver(const i64* clock, Log log, const real* efficacies, const i64* starts, const int* targets,
                      const float* weights, const float* delays, real weight, real delay, real steps_per_ms,
                      i64* ring, i64 slots, i64 receptors) {
    for (i64 entry = log.bounds[0] + blockIdx.x; entry < log.bounds[1]; entry += gridDim.x) {
        const i64 cell = log.entries[4 * entry];
        const i64 next_slot = (clock[FIRST] + log.entries[4 * entry + 1] + 1) % slots;
        const real scale = efficacies ? weight * efficacies[entry] : weight;
        for (i64 connection = starts[cell] + threadIdx.x; connection < starts[cell + 1]; connection += blockDim.x) {
            const real steps = delays ? real(delays[connection]) * steps_per_ms : delay;
            const i64 whole = (i64)(steps + real(DELAY_SLACK));
            const real beyond = log.fractions[entry] + (steps - real(whole));
            const i64 ahead = least(greatest(whole + greatest((i64)ceil(beyond) - 1, 0), clock[EPOCH]), slots);
            const real amount = weights ? scale * real(weights[connection]) : scale;
            const i64 early = nearest(amount * (real(ahead + 1 - whole) - beyond)), slot = next_slot + ahead - 1;
            u64* pair = (u64*)ring + 2 * ((slot >= slots ? slot - slots : slot) * receptors + targets[connection]);
            atomicAdd(pair, (u64)early);
            atomicAdd(pair + 1, (u64)(nearest(amount) - early));
        }
    }
}

// One thread ends the epoch. Each log has four bounds: its epoch's first entry, its last + 1, how full it
// may get, and for spikes that are known ahead where its steps' first entries stand in `firsts` (else -1).
FUNCTION void end_epoch(i64* clock, i64* bounds, i64 logs, const i64* firsts) {
    clock[OFFSET] = epoch_end(clock);
    for (i64* log = bounds; log < bounds + 4 * logs; log += 4)
        if (log[3] < 0 && log[1] > log[2]) clock[STOP] = 1;
    if (clock[STOP]) clock[COUNT] = clock[OFFSET];
    for (i64* log = bounds; log < bounds + 4 * logs; log += 4) {
        log[0] = log[1];
        if (log[3] >= 0) log[1] = firsts[log[3] + epoch_end(clock)];
    }
}
