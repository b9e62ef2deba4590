/* A small number for each of up to millions of file ids, at about six bytes each where ids are dense. */
#pragma once

#include <glib.h>
#include <stdint.h>

struct idmap;

struct idmap *idmap_new(void);
void idmap_free(struct idmap *map);

/* An id that is absent has the value 0, and setting 0 removes it. */
uint32_t idmap_get(const struct idmap *map, uint64_t id);
void idmap_set(struct idmap *map, uint64_t id, uint32_t value);

/* In no particular order. `visit` must not change the map. */
void idmap_each(const struct idmap *map, void (*visit)(void *context, uint64_t id), void *context);

typedef struct idmap IdMap;
G_DEFINE_AUTOPTR_CLEANUP_FUNC(IdMap, idmap_free)
