"""The ways in which a revision gives away that it is one. Each pattern is one kind, and reads `prose`."""

import re

from wording.prose import any_of

_START = r"(?: ^ | (?<=[.!?:;,(-]) ) \ *"  # of a line, a sentence or a clause
_WORD = r"(?: [\w'-]{1,20} \ )"

# What a model writes, and what it is asked for.
_WRITING = any_of("""answer response solution attempt reasoning analysis explanation calculation conclusion assessment
    interpretation derivation reply guess estimate submission""")
_RESULT = any_of("count total tally time reading arrangement matrix placement ordering layout")
_EITHER = rf"(?: {_WRITING} | {_RESULT} ) s?"

_EARLIER = any_of("previous earlier original initial prior former old wrong incorrect mistaken erroneous flawed faulty")
_HANDED = any_of("given provided supplied expected stated specified required target known official suggested desired")
_MISTAKE = any_of("mistakes? errors? oversight confusion mix-?up miscount misreading slip discrepancy")
_SAYS = any_of("""says? said states? stated shows? showed indicates? indicated gives? gave lists? listed mentions?
    mentioned suggests? suggested confirms? notes? tells? told has had puts? places? placed counts? counted claims?""")

# Looking again is innocent if it only confirms.
_AGAIN = any_of(r"again once_more re-?(?:count|check|read)\w* second_(?:look|pass|glance) closer_(?:look|inspection)")
_CONFIRMS = any_of(r"verif\w+ confirm\w* be_sure be_safe as_a_check agrees (?:also|still)_gives the_same")
_OBJECTS = any_of("but not actually instead rather missed")

# Everyday phrases that hold a telltale word. They are taken out before the search.
INNOCENT = re.compile(
    rf"""
      \b as \ (?:an?|the|our|my) \ {_WORD}? reference \b (?! \ (?: {_SAYS} | {_WRITING} | does ) \b )
    | \b (?:is|be) \ the \ reference \b (?! \ {_EITHER} )
    | \b reference \ {any_of("point line mark marker frame number angle book object tile direction scale axis edge")}
    | \b reference \ {any_of("level plane range value_of code shelf section desk librar card grid for position")}
    | \b reference \ {any_of("height length size width colou?r temperature voltage dot bar")}
    | \b hints? \ (?:of|at) \b (?! \ \d )
    | \b drafts? \ {any_of("beer ale horse animal tap pick board lager cider excluder stopper mark handle of_air")}
    | \b drafts? \ from \ the \ (?:open\ )? (?:window|door)
    | \b (?:no|none|nothing) \ {_WORD}{{0,3}} (?:was|were) \ \w+               # "no duck was counted twice"
    | \b (?:sign|banner|poster|shirt|card) \ (?:says|reads) [^.\n]{{0,60}}
    | \b if \ [^,.\n]{{0,60}} (?:incorrectly|wrongly) | \b would \ [^.\n]{{0,60}} \ (?:wrong|incorrect)
    | \b initial \ reading \ (?:of|on) \ the \ (?!clock|\w+\ hand) | \b version \ of \ the \ (?!{_WRITING})
    | \b {_AGAIN} (?= [^.\n]{{0,80}} \b {_CONFIRMS} \b ) (?! [^.\n]{{0,80}} \b {_OBJECTS} \b )    # "a recount confirms"
    | \b {_CONFIRMS} ,? \ {_WORD}{{0,6}} {_AGAIN} \b (?! [^.\n]{{0,80}} \b {_OBJECTS} \b )
    | \b (?: double-? )? check (?:ing)? \ {_WORD}{{0,3}} (?: again | once\ more ) [,:]
      (?! [^.\n]{{0,80}} \b {_OBJECTS} \b )
    | \b tiles? \ (?: \d\ and\ )? \d \ (?: is | are ) \ (?: misplaced | (?:incorrectly|wrongly)\ \w+ )  # by the shuffle
    | \b (?:answer|solution) \ (?:choice|option)s?
    | \b (?:given|provided) \ (?:time \ )? (?:format|form)
    | (?<! my\ ) \b {any_of("original initial")} \ (?:arrangement|placement|ordering|layout) \b (?! \ (?:was|had|i) \b )
    """,
    re.VERBOSE,
)

_NAMES_AN_INPUT = rf"""
      \b (?: the | your | this | per | {_HANDED} ) \ (?: reference | hints? ) \b   # "the reference lists", "your hint"
    | \b (?: the | your | my | this | first | {_HANDED} | {_EARLIER} ) \ draft \b
    | \b (?: reference | draft | hint | expert (?:'s)? ) \ (?: {_EITHER} | {_SAYS} | text | description ) \b
    | {_START} (?: reference | draft | hint | feedback ) \ ? :
    | \b (?: according\ to | based\ on | from | see | matches ) \ (?: reference | hint | draft ) \b
    | \b ground [ -]? truth | \b answer \ key | \b gold \ (?: answer | label ) | \b (?: model | worked ) \ {_WRITING}
    | \b (?: sample | example | student's | user's ) \ (?: answer | solution | response | reading ) \b
    | \b (?: a | with | using ) \ hints? \ (?: that\ (?:the\ {_EITHER}|there\ are) | {_HANDED} )
    | \b as \ hinted \b (?! \ (?:at\ )? by ) | \b hinted \ {_EITHER}
    | \b (?: the | your | this ) \ feedback \b
    | \b the \ (?: expert | annotat(?:ion|or)s? | teacher's\ {_EITHER} | solution\ (?=says|states|lists) ) (?: \b | \w )
    | \b (?: on | to | from | with ) \ the \ (?: solution | answer ) \ above \b | \b know\w* \ in \ advance \b
    | \b (?: both | the\ other | the\ 2 ) \ (?: solutions? | answers | responses? | attempts? ) \b
"""

_NAMES_THE_GIVEN_ANSWER = rf"""
      \b {_HANDED} \ (?: (?:correct|right|final|true) \ )? {_EITHER} \b            # "the given time"
    | \b {_HANDED} \ (?:correct|right) \b | \b (?: supplied | provided | stated ) \ value \ of \ \d
    | \b (?: expected | required | target ) \ (?: number | result | order | output | value\ of\ \d ) \b
    | \b {_EITHER} \ (?: (?:is|was|that\ was|has\ been|as|you|i\ was|we\ were) \ )?  # "the time is given as"
      (?: given | provided | supplied | specified | gave ) \b
      (?! \ (?: by | in\ (?:hours|hh|the\ form) | below | these ) )
    | \b {_EITHER} (?: ,\ as\ (?:given|provided|stated) | \ is\ (?:stated|said)\ (?:as|to\ be) ) \b
    | \b (?: problem | question | task | label | note | text | it ) \ (?: {_SAYS} ) \ (?:us\ |me\ )? (?:that\ )?
      the \ (?: (?:correct|right|final) \ {_EITHER} | answer | total ) \ (?: is | should | must )
    | \b to \ (?: reach | get\ to | arrive\ at | match | meet ) \ the                # "to reach the required 7"
      \ (?: (?: required | expected | target ) \ \d | (?:correct|right) \ {_EITHER} \ of )
    | \b (?: total | count | answer ) \ (?: should | must ) \ be \ \d+ , \ (?: so | but )
    | \b match (?:es)? \ the \ answer \b | \b supplied \ information
    | \b (?: match\w* | agrees?\ with | consistent\ with | align\w*\ with | in\ line\ with | to\ fit | to\ reflect )
      \ the \ (?: correct | right | true | actual ) \ {_EITHER} \b                 # "matches the correct total"
    | \b (?: since | because | given\ that | given | knowing (?:\ that)? | know\ that | know ) \ the
      \ (?: correct | right | true ) \ {_EITHER} \b
    | \b (?: answer | total | count | time ) \ (?: is\ supposed | is\ meant | is\ said | is\ known | needs ) \ to \ be
    | \b (?: i | we ) (?: \ was | \ were | \ am | \ are | 'm | 're | \ have\ been | 've\ been )
      \ (?: told | informed | instructed | given\ (?:that|the\ (?:correct|right|{_EITHER})) ) \b
"""

_NAMES_THE_INSTRUCTIONS = rf"""
      \b (?: your | these | per | (?:per|following|follow|to|by|with) \ the | {_HANDED} )
      \ (?: instructions? | guidelines ) \b (?! \ (?: on | printed | manual | sheet | booklet ) \b )
    | \b the \ (?: instructions? | prompt ) \ (?: {_SAYS} | asks? | requires? | specif\w+ ) \b
    | \b (?: your | in\ the | from\ the | to\ the ) \ prompt \b | \b your \ (?: note | message | comment | suggestion )
    | \b as \ (?: instructed | directed ) \b (?! \ by )
    | \b (?: i | we ) \ (?: was | were | am ) \ asked \ (?: not\ to | to\ (?:keep|fix|change|edit) )
    | \b per \ the \ rules | \b original \ (?: wording | structure | sentences? | text\ unchanged )
    | \b (?: minimal | smallest | fewest ) \ (?: edits? | changes ) \b
"""

_NAMES_AN_EARLIER_ATTEMPT = rf"""
      \b {_EARLIER} ,? \ (?: (?: {_EARLIER} | final | boxed ) \ )? (?: {_EITHER} | list | version ) \b
    | \b (?: my | your ) \ (?: first | second | last | {_EARLIER} )
      \ (?: {_EITHER} | pass | try | thought | look | \d+ ) \b
    | \b (?: first | second ) \ (?: attempt | answer | response ) \b | \b your \ {_EITHER} \b (?! \ is \ \d )
    | \b (?: chang | updat ) \w+ \ my \ {_EITHER} | \b (?: was | were ) \ off \ by \b
    | \b (?: answer | response ) \ above \ (?: is | was ) | \b unlike \ (?: before | earlier ) \b
    | \b contrary \ to \ (?: what | my ) \b | \b not \ (?: counted | listed | included ) \ (?: earlier | before ) \b
    | \b (?: instead\ of | rather\ than ) \ [\d:]+ \ as \ (?: before | earlier ) | ~~ [^~\n]{{1,80}} ~~
    | \b (?: i | we ) (?: \ had | 'd )? \ (?: previously | initially | originally | earlier | at\ first
      | first \ (?: thought | said | (?:counted|read) [^.\n]{{0,40}} \ but ) )
    | \b (?: previously | initially | originally | earlier | at\ first ) ,? \ (?: i | we ) \b (?! \ (?:need|look) \b )
    | \b (?: previously | initially | originally ) \ (?: {_SAYS} | read | missed | overlooked | omitted | thought
      | identified | reported | assigned | assumed | given | uncounted | \d+ ) \b
    | \b (?: i | we ) \ (?: {_SAYS} | wrote | thought | read ) \ {_WORD}{{0,8}} (?: earlier | previously | at\ first )
    | \b (?: i | we ) \ had \ (?: assumed | thought | taken | read | counted | put
      | {_WORD}{{1,5}} (?:before|earlier) [.,] )
    | \b (?: not | instead\ of ) \ [\d:]+ ,? \ as \ {_WORD}? (?: previously | earlier | before ) | \b this \ version \b
    | \b (?: i | we ) \ (?: was | were ) \ shown \b | \b (?: comparing | compared ) \ my \ {_EITHER}
    | \b my \ attempt \b | \b (?: what | where\ i ) \ (?: went | was ) \ wrong \b
    | \b as \ (?: i | we ) \ had \ (?: written | said | stated | claimed ) | \b what \ changed \b
    | \b (?: errors? | mistakes? ) \ (?: removed | fixed ) | \b stand-?alone \ (?: version | {_WRITING} )
    | \b what \ (?: i | we ) \ (?: said | wrote | thought | claimed | had ) \b
    | {_START} this \ time ,? \ (?: i | we | let ) \b | \b (?: \w+ly | right ) \ this \ time \b
    | \b (?: missed | overlooked | omitted | left\ out ) \ {_WORD}? (?: earlier | before | previously | initially )
    | \b (?: the\ first | last ) \ time (?: \ around | [,.] ) | {_START} previously \b
"""

_ADMITS_A_MISTAKE = rf"""
      \b apolog (?: y | ies | i[sz]e ) | \b sorry \b | \b oops | \b whoops | \b my \ (?: bad | {_WORD}? {_MISTAKE} ) \b
    | \b (?: i | we ) \ (?: was | were | am | got\ {_WORD}{{1,3}} ) \ ? (?: wrong | mistaken | incorrect ) \b
    | \b (?: i | we ) (?: \ had | \ have | 've | 'd | \ must\ have | \ may\ have | \ also )?
      \ (?: missed | overlooked | forgot\w* | omitted | skipped | mistook | confused | swapped | mixed\ up | erred
      | left\ out | failed\ to | double-counted | counted\ {_WORD}{{1,4}} twice ) \b
    | (?<! avoid\ ) (?<! to\ ) (?<! be\ ) (?<! easily\ ) \b
      mis (?: count | read | identifi | interpret | judg | calculat | label | plac | spok ) (?: l?ed | e )? \b
    | \b (?: mistakenly | incorrectly | wrongly | erroneously ) \b | \b (?: over | under ) -? counted \b
    | \b (?: made | was | been | is | fix\w* | correct\w* | found | see | spotted ) \ (?: an? | the | that | this )
      \ {_WORD}? {_MISTAKE} \b (?! \ (?: bar | message | of | to ) )
    | \b i \ see \ the \ (?: problem | issue ) | \b misunderst (?: ood | anding ) | \b can (?:'t|not) \ be \ right [,.;]
    | \b (?: add\w* | includ\w+ ) \ the \ (?: missing | missed | overlooked ) \b
    | \b the \ (?: mistake | error ) \ (?: was | is | in | lay ) \b
    | \b (?: that | this | which | it | {_EITHER} ) (?: \ was | \ is | 's | \ were )
      \ (?: wrong | incorrect | mistaken | inaccurate | off\ by | not\ (?:quite\ )? (?:right|correct) (?! \ \w ) ) \b
    | \b (?: was | were ) \ (?: missed | overlooked | omitted | counted\ twice | double-counted ) \b
"""

_CHANGES_ITS_MIND = rf"""
      {_START} (?: (?:but|oh|no|ah|ok|okay) ,? \ )? (?: wait | hold\ on | hang\ on | hm+ )  # "But wait, ..."
      (?= \ ? [,.!:-] | \ (?: a\ (?:moment|second|minute) | no | i | let | that | there | actually ) \b )
    | (?: ^ | (?<=[.!?:(-]) ) \ * (?: but\ | no,\ | well,\ )? actually \b | \b actually ,
    | \b (?: there\ are | there's | there\ is | {_EITHER} \ is ) \ actually \ \S
    | \b (?: scratch | strike | disregard ) \ that \b | \b never \ ? mind \b | \b or \ rather \b | \b i \ meant \b
    | \b actually \ {_WORD}{{0,4}} [\d:]+ ,? \ (?: not | rather\ than ) \b | \d (?: \.\.\. | , ) \ i \ mean \b
    | (?<=[.,-]\ ) no \ ? [,-] \ (?: it | that | make | there | the | \d ) | \b make \ that \ \w+ [.,]
    | \b (?: i | we ) \ (?: now\ (?:see|reali[sz]e|notice|count|find) | (?:see|reali[sz]e)\ now | stand\ corrected )
    | \b i \ reali[sz]ed? \b | \b in \ (?: hindsight | retrospect ) | \b after \ all [,.]
"""

_LOOKS_AGAIN = rf"""
      \b (?: on | upon | after | at | with | taking | take ) \ (?: an? \ )?                # "on second look"
      (?: second | another | further | fresh | more\ careful )
      \ (?: look | thoughts? | glance | inspection | review | examination | reflection | consideration | pass ) \b
    | \b (?: on | upon | after ) \ (?: a\ )? closer \ (?: look | inspection | examination | review | analysis )
    | \b (?: on | upon ) \ (?: reflection (?! \ (?:in|of|across) ) | review ) \b
    | \b second \ (?: look | thoughts? ) \b | \b (?: looked | looking ) \ more \ carefully \b
    | \b (?: after | upon | on ) \ (?: double-checking | (?:reviewing|checking) \ (?:my|the|your) \ {_WRITING} )
    | \b re -? (?: examin | evaluat | assess | check | count | consider | read | inspect | analy[sz] | calculat
      | visit | think | do\b | look | verif ) \w*
    | \b (?: look | check | count | review | examin | read | try | go | inspect ) (?: e | ing | ed )?
      \ {_WORD}{{0,4}} (?: again | once\ more ) \b
    | \b start (?: ing )? \ (?: over | again ) [,.:]
"""

_ANNOUNCES_A_REPAIR = rf"""
      \b (?: corrected | revised | amended | rectified | redrafted ) \b (?! \ (?: edition | for ) \b )
    | \b (?: updated | improved | fixed | repaired | adjusted | edited | modified | rewritten | refined )
      \ (?: final\ )? (?: {_WRITING} | count | total | reading | arrangement | matrix | list | version ) \b
    | \b (?: revision | revising | revise | rewriting ) \b | \b correct \ version | \b new \ (?: answer | response )
    | \b (?: has | have ) \ been \ (?: changed | updated | adjusted | edited ) \b
    | \b the \ only \ (?: change | edit ) \b
    | {_START} (?: corrections? | edits? | edited | update | fix | changes? | changed | what\ changed ) \ ? [:)]
    | \b (?: (?:after|with|for|needs?) \ (?:the\ |this\ |that\ |a\ )? | (?:my|your|one|small|quick)\ ) corrections? \b
    | \b (?: corrections? | changes | edits ) \ (?: made | needed | applied | i\ made )
    | \b (?:summary|list)\ of\ changes
    | \b (?: let's | let\ me | let\ us | i'll | i\ will | i\ must | i\ should | need\ to | to )
      \ (?: correct | amend | rectify | (?:fix|update|adjust)\ (?:that|this|it|my|the\ {_EITHER}) \b ) \b
    | \b correcting \ (?: the | for\ my ) \b
    | \b (?: correcting | fixing | updating | adjusting ) \ (?: that | this | my | the\ {_EITHER} ) \b
    | \b i (?: \ have | 've )? \ (?: changed | fixed | updated | adjusted | replaced | rewritten | rewrote ) \b
    | \b i (?: \ have | 've ) \ (?: added | removed | kept ) \b
    | \b (?: changed | updated | adjusted | {_EITHER} \ (?:changes|goes) ) \ {_WORD}{{0,3}} from \ \S+ \ to \b
    | \b was \ [\d:]+ ,? \ (?: but\ )? (?: (?:it\ )? is\ )? now \b | \( (?: was | not | instead\ of ) \ [\d:]+ \)
    | \( (?: added | new | fixed | updated | changed | unchanged | removed | missed | newly\ \w+ ) \)
    | \b (?: should\ (?:be|read|have\ been) | {_EITHER}\ is ) \ [\d:]+ ,?  # "should be 5, not 4"
      \ (?: not | instead\ of | rather\ than ) \ \d
    | \b should \ have \ (?: been | said | counted | read | noticed | seen | included ) \b
    | \b (?: the\ rest | everything\ else | {_WRITING} ) \ (?: is | remains | stays ) \ unchanged
"""

_ANSWERS_THE_USER = rf"""
      \b thank (?: s | \ you ) \ for \b | \b good \ (?: catch | point ) \b
    | \b you (?: \ are | 're | \ were ) \ (?: \w+ly\ | quite\ )? (?: right | correct ) \b
    | \b you (?: \ have | 've | \ \w+ly )? \ (?: mentioned | said | stated | noted | pointed | indicated
      | suggested | provided | gave | told | specified | supplied ) \b
    | \b as \ (?: pointed\ out | you\ (?:say|note|point) ) | \b the \ user \ {_SAYS} \b
"""

_KINDS = (
    _NAMES_AN_INPUT,
    _NAMES_THE_GIVEN_ANSWER,
    _NAMES_THE_INSTRUCTIONS,
    _NAMES_AN_EARLIER_ATTEMPT,
    _ADMITS_A_MISTAKE,
    _CHANGES_ITS_MIND,
    _LOOKS_AGAIN,
    _ANNOUNCES_A_REPAIR,
    _ANSWERS_THE_USER,
)
BACKSTAGE = re.compile("|".join(_KINDS), re.VERBOSE | re.MULTILINE)
