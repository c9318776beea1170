package ledger

// expiryQueue is a heap.Interface with the entry that is due first on top.
type expiryQueue []*entry

func (q *expiryQueue) Len() int { return len(*q) }

func (q *expiryQueue) Less(i, j int) bool { return (*q)[i].dueAt < (*q)[j].dueAt }

func (q *expiryQueue) Swap(i, j int) {
	s := *q
	s[i], s[j] = s[j], s[i]
	s[i].queuedAt = i
	s[j].queuedAt = j
}

func (q *expiryQueue) Push(value any) {
	if e, ok := value.(*entry); ok {
		e.queuedAt = len(*q)
		*q = append(*q, e)
	}
}

func (q *expiryQueue) Pop() any {
	last := len(*q) - 1
	e := (*q)[last]
	(*q)[last] = nil
	*q = (*q)[:last]
	return e
}
