/* The `surrogate` commands, and the surrogates' part of `status`. */
#pragma once

#include "client-proxy/surrogates/surrogate_list.h"

/* Each does what its command says, and finishes the call. */
void surrogate_command_add(struct surrogate_list *surrogate_list, struct call *call);
void surrogate_command_remove(struct surrogate_list *surrogate_list, struct call *call);
void surrogate_command_list(const struct surrogate_list *surrogate_list, const struct tickets *tickets,
			    struct call *call);

/* The array for "surrogates". */
json_t *surrogates_describe(const struct surrogate_list *surrogate_list, const struct tickets *tickets);

/* Why it is not simply active, for people; or "". */
const char *surrogate_reason(const struct surrogate *surrogate);
