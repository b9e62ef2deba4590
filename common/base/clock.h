/* Time. Every instant and duration in stagefs is an int64_t count of nanoseconds. */
#pragma once

#include <stdint.h>
#include <time.h>

#define MILLISECOND INT64_C(1000000)
#define SECOND (1000 * MILLISECOND)
#define MINUTE (60 * SECOND)
#define HOUR (60 * MINUTE)
#define DAY (24 * HOUR)

/* Monotonic time. It includes time spent suspended, so that leases and time-to-lives expire then too. */
int64_t clock_now(void);

/* Wall-clock time since 1970. It may jump. */
int64_t clock_wall(void);

/* Saturates outside the years 1678 to 2262. */
int64_t clock_from_timespec(struct timespec time);
struct timespec clock_to_timespec(int64_t time);
