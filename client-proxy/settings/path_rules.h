/* Compiles the glob patterns of the paths.* settings. The functions that match them are in settings.h. */
#pragma once

#include "client-proxy/settings/settings.h"

/* Copies the lists, which end in NULL. Release the result with path_rules_unref. */
struct path_rules *path_rules_new(char **never_stage, char **never_cache, char **always_revalidate);
