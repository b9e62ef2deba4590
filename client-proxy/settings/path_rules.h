/* Making the rules by path pattern; settings.h has their use. */
#pragma once

#include "client-proxy/settings/settings.h"

/* The lists end in NULL. */
struct path_rules *path_rules_new(char **never_stage, char **never_cache, char **always_revalidate);
