// How CUDA spells the IR's types and memory operations. Everything else is printed from the IR.

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef unsigned long long u64;
typedef int i32;
typedef long long i64;
typedef float f32;
typedef double f64;

#define FUNCTION __device__ __forceinline__

template <class T> FUNCTION T* element(i64 address, i64 index) {
    T* place = (T*)address + index;
    __builtin_assume(__isGlobal(place));
    return place;
}

template <class T> FUNCTION T load(i64 address, i64 index) { return *element<T>(address, index); }
template <class T> FUNCTION T unchanging(i64 address, i64 index) { return __ldg(element<T>(address, index)); }
template <class T> FUNCTION void store(i64 address, i64 index, T value) { *element<T>(address, index) = value; }

template <class T> FUNCTION T unaligned(i64 address, i64) {
    T value;
    memcpy(&value, element<u8>(address, 0), sizeof(T));
    return value;
}

template <class T, class From> FUNCTION T bitcast(From bits) {
    T value;
    memcpy(&value, &bits, sizeof(T));
    return value;
}

FUNCTION i64 atomic_add(i64 address, i64 index, i64 x) { return atomicAdd(element<u64>(address, index), (u64)x); }
FUNCTION i64 atomic_min(i64 address, i64 index, i64 x) { return atomicMin(element<i64>(address, index), x); }
FUNCTION i64 atomic_max(i64 address, i64 index, i64 x) { return atomicMax(element<i64>(address, index), x); }
