#include "common/base/observers.h"

static struct observer *at(const struct observers *list, unsigned index)
{
	return &g_array_index(list->all, struct observer, index);
}

void observers_add(struct observers *list, observer_fn call, void *context)
{
	if (!list->all)
		list->all = g_array_new(false, false, sizeof(struct observer));
	struct observer observer = {call, context, ++list->added, 0};
	g_array_append_val(list->all, observer);
}

void observers_remove(struct observers *list, const void *context)
{
	for (unsigned i = list->all ? list->all->len : 0; i--;)
		if (at(list, i)->context == context)
			g_array_remove_index(list->all, i);
}

void observers_clear(struct observers *list)
{
	g_clear_pointer(&list->all, g_array_unref);
}

bool observers_next(const struct observers *list, struct observer *each)
{
	unsigned count = list->all ? list->all->len : 0, index = MIN(each->next, count);
	while (index && at(list, index - 1)->serial > each->serial)
		index--;
	if (index == count)
		return false;
	*each = *at(list, index);
	each->next = index + 1;
	return true;
}

void observers_notify(const struct observers *list)
{
	OBSERVERS_EACH(each, list)
		((void (*)(void *))each.call)(each.context);
}

void observers_notify_once(struct observers *list)
{
	struct observers due = {.all = g_steal_pointer(&list->all)};
	observers_notify(&due);
	observers_clear(&due);
}
