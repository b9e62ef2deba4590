/* A policy: the predictors in use, in order of precedence. */
#pragma once

#include "predict/predictor.h"

enum { PREDICTORS_MAX = 16, RESERVE_MAX = 50 };

struct policy;

/*
 * `names` (ending in NULL) are those of built-in predictors, or absolute paths of plug-ins. A plug-in
 * is copied before it is loaded, so its file may then be replaced. Fails with *why. Runs no predictor.
 */
int policy_load(const char *const *names, struct policy **policy, char **why);
void policy_free(struct policy *policy);

/*
 * Equal for two lists only if loading them would give the same code, so it changes when a plug-in's
 * file does. NULL if a plug-in's file is missing.
 */
char *policy_fingerprint(const char *const *names);

unsigned policy_count(const struct policy *policy);
const struct predictor *policy_predictor(const struct policy *policy, unsigned place);
void *policy_state(const struct policy *policy, unsigned place);
