"""The words of statistical tables, as patterns for lower-case text without accents."""

from typing import NamedTuple

TOTAL = (
    r"(grand |sub ?)?total[est]?\b.*|all( ages| years| persons| age groups)?|sum|insgesamt|gesamt"
    r"|ensemble|tfr|_?t|zusammen|totaal.*|i alt|alle|yhteensa|ogolem|razem|celkem|kokku"
    r"|todas las edades|tous (les )?ages|(age|alder),? (total|i alt)"
)
SUMMARY = (
    r"(median|mean|average) age.*|age (median|moyen).*|durchschnittsalter.*|.*\b(dependency|sex) ratio.*"
)
UNKNOWN = r"(age )?(unk(nown)?|not (stated|specified|reported))( age)?|unbekannt|inconnu|no consta|onbekend"
YEARS = r"years?( old| of age)?|yrs?|y$|jahren?|jahre?|ans?|anos?|anni|anno|jaar|ar|lata?|let|vuotta"
OR_MORE = (
    r"\+|plus|(?:and|or|&|und|oder|et|y|o|ou|e|of|en|og|och|eller|i|a) "
    r"(?:over|older|more|above|up|mehr|alter|plus|mas|mais|oltre|piu|ouder|meer|derover|eldre|aldre|wiecej|vice)"
)
UNDER = r"lt|<|under|less than|below|unter|moins d[e']?|menos de|menor(?:es)? de|jonger dan"
MISSING = r"[:.-]*( ?[a-z@]{1,3})?|n/?a|n\.a\.?|nan|null|none|<na>|#.*|\?|\[[a-z]\]"
MONTH = r"jan|feb|mar|apr|ma[iy]|ju[nl]|aug|sep|o[ck]t|nov|de[cz]|dic|ene|juil"
NOTE = r"[#*©†]|//|\(\w\)|\[|(data )?(sources?|notes?|quelle|footnotes?|copyright|fuente|notas?|symbol)\b"
FRONT_MATTER = r"summary|structure|contents?|notes?|metadata|cover.*|read ?me|definitions|flags"

SEXES = {
    "female": "females?|wom[ae]n|girls|frauen|weiblich|femmes?|feminin|mujer(?:es)?|donne|femmine|vrouwen"
    "|mulheres|kvinnor|kvinner|kvinder|naiset|naised|kobiety|zeny",
    "male": "males?|m[ae]n|boys|manner|mannlich|hommes?|masculin|hombres?|varones|uomini|maschi|mannen|homens"
    "|menn|mænd|miehet|mehed|mezczyzni|muzi",
    "total": "both sexes(?: combined)?|both|(?:sex|gender) (?:all|total)|total (?:gender|sex)"
    "|all (?:sexes|genders)|total[et]?|insgesamt|gesamt|ensemble"
    "|ambos (?:los )?sexos|totaal(?: mannen en vrouwen)?|i alt|yhteensa|ogolem",
}
# These name a sex only as the whole of a cell.
SEX_CODES = {"f": "female", "w": "female", "m": "male"} | dict.fromkeys(["t", "b", "all"], "total")
EVERYONE = r"(all )?(persons|people)"  # in a column of sexes
BOTH_SEXES = r"both sexes|sexes combined|ambos sexos|beide geschlechter|deux sexes"

# Patterns for whole column names. Where two columns serve one role equally well, the earlier pattern wins.
ROLES = [
    ("ignored", r"index|id|no|row|sort ?order|notes?|comments?|source|.*(flag|footnote).*|unnamed.*"),
    ("ignored", r"(?!.*(marital|civil|employ|activity|labou?r|migra|citizen|residen|legal)).*status.*"),
    ("ignored", r"age ?(grp|group)? ?(span|interval|width|id|mid)|(sex|var|time|loc ?type) ?id"),
    ("ignored", r"parent.*|last update|open ?interval|(variant|indicator|category|source) ?(id|year)"),
    ("middle", r"mid ?period|time ?mid"),
    ("cohort", r"(birth )?cohort|year of birth|birth ?year|annee de naissance|geburtsjahr(gang)?|generation"),
    ("age", r"(age|ages|agegrp|alter|edad|eta|leeftijd|idade|alder) ?(groups?|grp|class|band|range|label)?"),
    ("age", r"age (in |of )?(years?|mother|woman|x|last birthday)|altersgruppen?|(mother s|exact) age"),
    ("age", r"age (revolu|atteint|de la mere)|(groupe|classe) d ages?|grupos? de edad|ika|wiek|vek|vanus"),
    ("age", r"age ?(grp|group)? ?(start|from|lower|min)|(start|starting|min) ?age|x|altersjahre"),
    ("period", r"(time ?|calendar )?(period|year|time)s?|jahr|annee|an+o|jaar|periode?|zeitraum"),
    ("period", r"(reference |ref )?date|year s|time ?label|(start|from) ?year|(year|period) ?(start|from)"),
    ("period", r"reference period|stichtag|periodo|perioden|tid|vuosi|rok|aasta"),
    ("age end", r"age ?(grp|group)? ?(end|to|upper|max)|(end|max) ?age"),
    ("period end", r"(end|to) ?(year|time)|(year|period|time) ?(end|to)"),
    ("sex", r"sex|gender|geschlecht|sexe|sexo|sesso|geslacht|kon|køn|kjønn|sukupuoli"),
    ("origin", r"from|origin|from (patch|region)|orig"),
    ("destination", r"to|destination|to (patch|region)|dest"),
    ("indicator", r"indic de|indicator( ?name)?|demographic indicator|measure|variable|series name"),
    ("place", r"(country|location|geo|region|area|entity|state|land|pays|ref area)( ?(name|code|id))?"),
    ("place", r"loc ?id|iso ?[23].*|sdmx code|region subregion.*|geopolitical entity|country or area"),
    ("place", r"geography|reference area"),
]
VALUE = r"(obs )?value|"
GENERIC = r"(obs )?values?|rates?|"
UNIT = r"units?( of measure)?|unit measure|uom"
AGE_DEFINITION = r"agedef|age definition"
AGE_REACHED = r"reach(: ?.*)?|.*age reached.*|.*\bardy\b.*|.*age atteint dans l annee.*"
AGE_COMPLETED = r"complet\b.*|.*completed years.*"
BY_COHORT = r"\bcohorts?\b(?! component)|kohorte|generationensterbetafel|par generation"
BY_PERIOD = r"\bperiod\b|calendar year"
THOUSANDS = r"(?<!per )\bthousands?\b|\bin 1[,. ]?000\b|'000|\bths\b|\bmilliers\b|\bin tausend\b"
PER_THOUSAND = r"\b(per|pour|por|je) (1[,. ]?00[0, ]*\b|thousand|mil(le)?\b)|\bpromille\b"

# The part of its year that has passed on the day when people were counted.
REFERENCE_DAYS = [
    (
        r"\b31(st)?\.? (de )?d[ei][cz]|\bdec\w* 31\b|\b31[./]12\b|\b12[-/]31\b"
        r"|end of (the )?year|year.end|annual.dec",
        1.0,
    ),
    (r"\b0?1(st|er)?\.? (de )?(jul|juil)|\bjuly? 1(st)?\b|\b30(th)?\.? (de )?jui?n|\bjune? 30\b", 0.5),
    (r"\bmid.?(year|\d{4})|annual.jun|\b30[./]0?6[./]|\b0?1\.0?7\.|-07-01\b|\b0?6[-/]30\b", 0.5),
    (r"\b1(st)?\.? o[ck]t|\boct\w* 1(st)?\b|-10-01\b|\b30(th)? sep|annual.sep", 0.75),
    (r"\b1(st)?\.? apr|\bapr\w* 1(st)?\b|-04-01\b|\b31(st)? mar|annual.mar", 0.25),
    (r"\b0?1(st|er)?\.? (de )?(jan|ene)|\bjan\w* 1(st)?\b|-01-01\b|\b0?1[./]0?1[./]", 0.0),
]
# From here on, a line of a title is about the file and not about its numbers.
IMPRINT = (
    r"(last (modified|update)|updated|release date|released|published|extracted|mis a jour|stand:|©"
    r"|suggested citation|source:).*|world population prospects|population division"
    r"|human (mortality|fertility) database"
)

_RATES_ABROAD = (
    r"(tasas?|taxas?|taux|tass[oi]) (\w+ )?d[ei] mortali\w+|sterbe(rate|ziffer)|sterftecijfer|dodstal"
    r"|dødsrate|dødelighetsrate|kuolleisuusluku|wspo[lł]czynnik\w* zgonow|mira umrtnosti"
)
_DYING = (
    r"prob\w* ?(of )?(death|dying)|death (prob|risk)|risk of (death|dying)|mortality quotient"
    r"|(prob\w*|riesgos?|risques?|rischio|risco) d[ei] (muerte|mort|morir|morrer|mourir|deces|fallec|obito)"
    r"|(quotients?|quozient[ei]|quocientes?) d[ei] mortali|sterbewahrscheinlichkeit|sterbe?risiko"
    r"|sterfte(kans|quotient)|overlijdenskans|d[oø]dsrisk|dødss?an[nd]synlig|dødshyppighed|kuoleman ?vaara"
    r"|prawdopodobienstwo zgonu|pravdepodobnost umrti|halalozasi valoszinuseg|suremistoenaosus"
)
_SURVIVORS = (
    r"survivors|number surviving|left alive|number of lives|uberlebende|survivants|supervivientes"
    r"|sobrevivi?entes|sopravviventi|overlevende|\blevenden\b|kvarlevande|elossa olevat|dozywajacych"
    r"|dozivajicich"
)
_LIVED = (
    r"years lived|stationary pop|anni vissuti|annees vecues|anos vividos|(poblacion|populacao) estacionaria"
    r"|population stationnaire|durchlebte jahre|geleefde jaren|genomlevda ar|ludnosc stacjonarna"
)
_CUMULATED = r"above|total|cumul|insgesamt|noch zu"
LIFE_TABLE = {
    "mx": rf"n? ?m ?x( n)?|.*(death ?rate|{_RATES_ABROAD}).*|(mortality|hazard)( rates?)?|mu|asmr|asdr",
    "qx": rf"n? ?q ?x( n)?|.*({_DYING}).*",
    "lx": rf"l ?x|.*({_SURVIVORS}).*|survival",
    "px": r"n? ?p ?x( n)?|.*(prob\w* ?(of |d[ei] )?(surv|superv|sobreviv|sopravviv)"
    r"|uberlebenswahrscheinlichkeit|overlevingskans).*",
    "Lx": rf"[n15] ?l ?x|l x n|pylived|(?!.*({_CUMULATED})).*({_LIVED}).*|person years",
}
RATE = r"\b(rates?|hazards?|tasas?|taxas?|taux|tass[oi])\b"
_YEARS_LEFT = (
    r"expectation of life|lebenserwartung|esperance de vie|esperan[zc]a de vida|speranza di vita"
    r"|levensverwachting|medellivslangd"
)
EXPECTANCY = rf"e ?x|.*(life? ?e?xp|{_YEARS_LEFT}).*"


class Quantity(NamedTuple):
    """What a table may hold. ``words`` show it in any text, and ``symbols`` as a whole heading or unit."""

    said: str
    remedy: str
    words: str
    symbols: str = "(?!)"


_PEOPLE = (
    r"pop(ulation)?|bevolkerung(sstand)?|poblacion|popolazione|populacao|bevolking|inhabitants|folkmangd(en)?"
    r"|befolkning(en)?|folkemengde|folketal"
)
# Each takes its words out of the text before the next is tried, so "death rate" is not also "death".
QUANTITIES = {
    "life expectancy": Quantity(
        "life expectancies",
        "for mortality use the death rates (mx) or probabilities (qx) of the life table; the kind "
        '"life_expectancy" reads these as they are',
        rf"life? ?e?xp\w*( at birth)?|{_YEARS_LEFT}",
        r"e ?[x0]|yr",
    ),
    "sex ratio": Quantity(
        "sex ratios",
        'read them as "sex_ratio"',
        r"sex ratio( at birth)?|male births per female births?",
        "srb",
    ),
    "shares": Quantity(
        "shares of a total (an age pattern)",
        'read them as "age_pattern", and give that as ages = ... to spread a table of totals',
        r"per ?cent\w*( age specific fertility( rates?)?| asfr)?|\bshares?\b|\bproportions?\b|\bpasfr\b",
        r"pc",
    ),
    "total fertility": Quantity(
        "total fertility rates, summed over all ages",
        'spread them over the mothers\' ages, as in ages = "exp(-((a - 30)/7)**2)", or read the path as '
        '"total_fertility"',
        r"(total (period )?fertility( rates?)?|fertility rates? total|\btfr\b|totferrt)(.*?per woman)?"
        r"|children (born )?per woman|zusammengefasste geburtenziffer|indicateur conjoncturel de fecondite",
    ),
    "migration rate": Quantity(
        "rates of migration per head, not numbers of migrants",
        "use the publisher's table of the net number of migrants",
        r"(net |im|e)?migration rates?|rates? of (net )?migration|migra\w+ per (1|thousand|head|capita)"
        r"|\bcnmr\b|cnmigratrt",
    ),
    "fertility": Quantity(
        "fertility rates",
        'read them as "fertility"',
        r"fertility|\basfr|births? (rates?|per\b)|fecondite|fecundidad|geburtenziffer\w*",
        r"n? ?f ?x",
    ),
    "mortality": Quantity(
        "death rates or other columns of a life table",
        'read them as "mortality"',
        r"deaths? ?(rates?|per\b|prob\w*)|prob\w* ?(of )?(death|dying|surv\w*)|mortalit\w*|life tables?"
        rf"|sterbetafel|stationary population|({_RATES_ABROAD}|{_DYING}|{_LIVED})\w*|survivors",
        r"[n15]? ?[mqlp] ?x( n)?",
    ),
    "deaths": Quantity(
        "counts of deaths",
        'for rates, read them as "mortality" with the people at risk, exposure = { file = ... }',
        r"\bdeaths?\b|gestorbene|sterbefalle|\bdeces\b|defunciones|decessi",
        r"n? ?d ?x",
    ),
    "births": Quantity(
        "counts of births",
        'for rates, read them as "fertility" with the women at risk, exposure = { file = ... }',
        r"\bbirths\b|lebendgeborene|geburten\b|naissances|nacimientos",
    ),
    "net migrants": Quantity(
        "net numbers of migrants",
        'read them as "migration"',
        r"net (\w+ ){0,2}migra\w+|wanderungssaldo|solde migratoire|saldo migratorio",
    ),
    "immigrants": Quantity(
        "counts of immigration, not net migration",
        'read them as "immigration"',
        r"\bi[mn]migra\w+|\barrivals\b|zuzuge",
    ),
    "emigrants": Quantity(
        "counts of emigration, not net migration",
        'read them as "emigrants", and subtract them from the immigrants',
        r"\bemigra\w+|\bdepartures\b|fortzuge",
    ),
    "exposure": Quantity(
        "person-years at risk", "give them as exposure = ... beside counts", r"\bexposures?\b|person years"
    ),
    "population": Quantity(
        "counts of people",
        'read them as "initial", or give them as exposure = ... beside counts of deaths or births',
        rf"\b({_PEOPLE})\b|bevolkerung\w*|bevolking",
    ),
}
# A line of a title whose subject is the people themselves, unless some word tells of events.
HEAD_COUNT = (
    rf"((?!of |in |de |der )\w+ ){{0,6}}({_PEOPLE}|exposures?( to risk)?)"
    r"( (by|on|at|as|in|of|for|aged?|estimates?|projections?|size|thousands|resident\w*|total\w*"
    r"|nach|am|par|au|por|per|al|op|naar|efter|etter|\d+)\b.*)?"
)
EVENTS = (
    r"migra|\bmov[eiu]|mouvement|flow|change|growth|increase|component|vital|events|\bnet\b|\bdied|newborn"
    r"|wanderung|bewegung|flytt|fodda|\bdoda|\bnati\b|\bmorti\b|geboorte|sterfte"
)
# Categories that are other accounts of the same people, and so cannot be added up.
ALTERNATIVES = r"variant|scenario|projec|estimate|forecast|revision|\bunit|measure"
WHOLE = rf"{TOTAL}|(all|both) .*|.* total"
DENOMINATOR = r"(?<=\bper )(\d+ |thousand )*(\w+ )?(population|inhabitants|(live )?births|person years)"
# Some downloads say what they hold only by the code of the data set in the file's name.
DATA_SETS = {
    "immigrants": r"migr imm\d",
    "emigrants": r"migr emi\d",
    "life expectancy": r"demo (r )?mli?f?e?exp",
    "fertility": r"demo (r )?frate",
    "population": r"demo (r )?pjan",
    "deaths": r"demo (r )?magec",
    "births": r"demo (r )?(fasec|fagec|fordagec)",
}
