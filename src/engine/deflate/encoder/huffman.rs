//! Prefix codes of limited length (RFC 1951 section 3.2.2).

use super::bits::Writer;

pub(super) const LONGEST_WORD: usize = 15;
/// While symbols are sorted, each is kept in this many bits below its count.
const SYMBOL_BITS: u32 = 9;

/// A word for each of `N` symbols.
pub(super) struct Code<const N: usize> {
    /// Zero for a symbol that has no word.
    lengths: [u8; N],
    /// Reversed, as they are sent from the highest bit.
    words: [u16; N],
}

impl<const N: usize> Code<N> {
    /// The canonical code in which every symbol has a word, of the given length.
    pub const fn with_lengths(lengths: [u8; N]) -> Self {
        let (mut sizes, mut symbol) = ([0; LONGEST_WORD + 1], 0);
        while symbol < N {
            sizes[lengths[symbol] as usize] += 1;
            symbol += 1;
        }
        let (mut code, mut next) = (Self { lengths, words: [0; N] }, first_words(&sizes));
        symbol = 0;
        while symbol < N {
            code.assign(symbol, &mut next);
            symbol += 1;
        }
        code
    }

    /// A short code for symbols that occur `counts` times, with no word of over `longest` bits.
    pub fn for_counts(counts: &[u32; N], longest: usize) -> Self {
        let (mut used, mut len) = ([0; N], 0);
        for (group, counts) in counts.chunks(8).enumerate() {
            if counts.iter().fold(0, |any, count| any | count) != 0 {
                for (at, &count) in counts.iter().enumerate() {
                    used[len] = count << SYMBOL_BITS | (group * 8 + at) as u32;
                    len += usize::from(count != 0);
                }
            }
        }
        // Some inflaters refuse a code that is not complete, and one word alone never is.
        if len < 2 {
            let only = if len == 1 { symbol_of(used[0]) } else { 0 };
            (used[0], used[1], len) = (0, only.max(1) as u32, 2);
        }
        let mut sorted = used;
        sorted[..len].sort_unstable();
        let sizes = word_sizes::<N>(&sorted[..len], longest);

        let mut code = Self { lengths: [0; N], words: [0; N] };
        let mut rarest_first = sorted.iter();
        for (length, &size) in sizes.iter().enumerate().rev() {
            for &entry in rarest_first.by_ref().take(size.into()) {
                code.lengths[symbol_of(entry)] = length as u8;
            }
        }
        let mut next = first_words(&sizes);
        used[..len].iter().for_each(|&entry| code.assign(symbol_of(entry), &mut next));
        code
    }

    pub const fn lengths(&self) -> &[u8; N] {
        &self.lengths
    }

    pub const fn words(&self) -> &[u16; N] {
        &self.words
    }

    /// The bits that symbols take which occur `counts` times.
    pub fn cost(&self, counts: &[u32; N]) -> usize {
        total_bits(counts, &self.lengths)
    }

    #[inline(always)]
    pub fn put(&self, symbol: usize, writer: &mut Writer<'_>) {
        writer.put(self.words[symbol], self.lengths[symbol]);
    }

    /// Symbols must come in rising order.
    #[inline(always)]
    const fn assign(&mut self, symbol: usize, next: &mut [u32; LONGEST_WORD + 1]) {
        let length = self.lengths[symbol] as usize & LONGEST_WORD;
        self.words[symbol] = (next[length] as u16).reverse_bits() >> (16 - length);
        next[length] += 1;
    }
}

/// The sum of each count times its number of bits.
#[inline]
pub(super) fn total_bits(counts: &[u32], bits: &[u8]) -> usize {
    counts.iter().zip(bits).map(|(count, &bits)| count * u32::from(bits)).sum::<u32>() as usize
}

fn symbol_of(entry: u32) -> usize {
    entry as usize % (1 << SYMBOL_BITS)
}

/// The lowest word of each length, given how many words have it.
const fn first_words(sizes: &[u16; LONGEST_WORD + 1]) -> [u32; LONGEST_WORD + 1] {
    let (mut first, mut length) = ([0; LONGEST_WORD + 1], 1);
    while length < LONGEST_WORD {
        first[length + 1] = (first[length] + sizes[length] as u32) << 1;
        length += 1;
    }
    first
}

/// How many words of each length Huffman's tree has for two or more `sorted` symbols.
fn word_sizes<const N: usize>(sorted: &[u32], longest: usize) -> [u16; LONGEST_WORD + 1] {
    // Inner nodes are made in order of weight, so the lightest of all is the first leaf or the
    // first inner node that has no parent yet.
    let (mut weights, mut parents) = ([u32::MAX; N], [0u16; N]);
    let (mut leaf, mut inner, root) = (0, 0, sorted.len() - 2);
    for node in 0..=root {
        let mut weight = 0;
        for _ in 0..2 {
            let of_leaf = sorted.get(leaf).map_or(u32::MAX, |entry| entry >> SYMBOL_BITS);
            let takes_leaf = of_leaf <= weights[inner];
            weight += of_leaf.min(weights[inner]);
            // If the leaf is taken, a later round corrects this.
            parents[inner] = node as u16;
            leaf += usize::from(takes_leaf);
            inner += usize::from(!takes_leaf);
        }
        weights[node] = weight;
    }

    // From the root down, each inner node turns one word into two that are a bit longer. Where
    // those would be too long, the longest word that can still be split stands in.
    let (mut sizes, mut depths) = ([0; LONGEST_WORD + 1], [0u8; N]);
    sizes[1] = 2;
    for node in (0..root).rev() {
        depths[node] = depths[usize::from(parents[node])] + 1;
        let mut length = usize::from(depths[node]).min(longest - 1);
        while sizes[length] == 0 {
            length -= 1;
        }
        sizes[length] -= 1;
        sizes[length + 1] += 2;
    }
    sizes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_code_is_complete_and_within_its_limit() {
        fn check<const N: usize>(random: &mut fastrand::Rng, longest: usize) {
            let (mut counts, share, skew) = ([0; N], random.u8(..), random.u8(1..21));
            for count in &mut counts {
                *count =
                    u32::from(random.u8(..) <= share) * (random.u32(1..4) << random.u8(..skew));
            }
            let code = Code::for_counts(&counts, longest);
            let lengths = code.lengths.map(usize::from);
            assert!(lengths.iter().all(|&length| length <= longest));
            assert!((0..N).all(|symbol| counts[symbol] == 0 || lengths[symbol] > 0));
            let shares = lengths.iter().filter(|&&it| it > 0).map(|length| 1 << (longest - length));
            assert_eq!(shares.sum::<usize>(), 1 << longest, "{counts:?}");
        }
        let random = &mut fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            check::<19>(random, 7);
            check::<32>(random, LONGEST_WORD);
            check::<288>(random, LONGEST_WORD);
        }
    }
}
